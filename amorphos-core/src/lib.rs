//! Names, host information, packets and routing for the Amorphos protocol.
