// Getting the admin token, keeping it for this tab, and forgetting it.

import { Api, problemOf, reasonOf } from "./api.js";
import { byId } from "./dom.js";

const KEY = "amorphos-admin-token";
const FRAGMENT = "#token=";
const WRONG = "That is not this host's admin token.";

/** Null where the browser forbids storage; the token then lasts until the page is reloaded. */
function storage() {
  try {
    return sessionStorage;
  } catch {
    return null;
  }
}

function takeFragment() {
  if (!location.hash.startsWith(FRAGMENT)) return null;
  const token = location.hash.slice(FRAGMENT.length);
  history.replaceState(null, "", location.pathname + location.search);
  try {
    return decodeURIComponent(token);
  } catch {
    return token;
  }
}

/** @param {unknown} error */
export function isWrongToken(error) {
  return problemOf(error)?.kind === "unauthorized";
}

/** Forgets the token, and all that the page has learnt with it. */
export function signOut() {
  storage()?.removeItem(KEY);
  location.reload();
}

/** @param {(api: Api) => void} enter Is called once, when the host has accepted a token. */
export function signIn(enter) {
  const field = /** @type {HTMLInputElement} */ (byId("token"));
  let isInside = false;

  /** @param {string} complaint */
  function ask(complaint) {
    byId("door").hidden = false;
    byId("sign-in-error").textContent = complaint;
    field.focus();
    field.select();
  }

  /** @param {string} token */
  async function attempt(token) {
    byId("sign-in-error").textContent = "";
    // No token has other characters, and `fetch` refuses some of them in a header.
    if (!/^[!-~]+$/.test(token)) return ask(WRONG);
    const api = new Api(token);
    try {
      await api.stats();
    } catch (error) {
      if (!isWrongToken(error)) return ask(`Cannot sign in: ${reasonOf(error)}.`);
      if (storage()?.getItem(KEY) === token) storage()?.removeItem(KEY);
      return ask(WRONG);
    }
    if (isInside) return;
    isInside = true;
    storage()?.setItem(KEY, token);
    field.value = "";
    byId("door").hidden = true;
    enter(api);
  }

  byId("sign-in").addEventListener("submit", (event) => {
    event.preventDefault();
    void attempt(field.value.trim());
  });
  addEventListener("hashchange", () => {
    const token = takeFragment();
    if (token && !isInside) void attempt(token);
  });
  const known = takeFragment() ?? storage()?.getItem(KEY);
  if (known) void attempt(known);
  else ask("");
}
