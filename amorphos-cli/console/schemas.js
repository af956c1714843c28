// The schemas of the call form.
