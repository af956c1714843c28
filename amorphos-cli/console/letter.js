// One dead letter in full: its payload as it was written, and what went wrong.

import { byId, html, render } from "./dom.js";
import { path } from "./format.js";
import { payloadOf } from "./raw-json.js";

/**
 * Shows the letter until it is closed.
 * @param {string} text What `Api.show` gave.
 * @returns {Promise<boolean>} Whether to send it again under a new id.
 */
export function showLetter(text) {
  /** @type {import("./api.js").Details} */
  const { message, from, history } = JSON.parse(text);
  const order = message["order-key"];
  const setbacks = history.map(({ at, attempt, error }) =>
    html("li", {}, `${new Date(at).toLocaleString()}, attempt ${attempt}: `, html("bdi", {}, error)),
  );
  render(byId("letter-title"), `Message ${message.id}`);
  render(
    byId("letter-details"),
    html("p", {}, `To ${message.host}/${path(message)}, from ${from}.`),
    order !== null && html("p", {}, "Order key: ", html("bdi", {}, order)),
    html("pre", { tabindex: 0, "aria-label": "Payload" }, payloadOf(text)),
    html("ul", { "aria-label": "History" }, ...setbacks),
  );
  const dialog = /** @type {HTMLDialogElement} */ (byId("letter"));
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => resolve(dialog.returnValue === "as-new"), { once: true });
  });
}
