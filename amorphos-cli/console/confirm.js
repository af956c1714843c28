// Asking before something that cannot be undone.

import { byId, render } from "./dom.js";

/**
 * @param {string} question Names all that will be touched.
 * @param {string} consequence
 * @param {string} verb The label of the button that agrees.
 * @returns {Promise<boolean>}
 */
export function confirmed(question, consequence, verb) {
  const dialog = /** @type {HTMLDialogElement} */ (byId("confirm"));
  // A question that is being read must not be swapped for another.
  if (dialog.open) return Promise.resolve(false);
  render(byId("confirm-question"), question);
  render(byId("confirm-consequence"), consequence);
  render(byId("confirm-yes"), verb);
  // Escape leaves the value as it was, which may be the last answer.
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => resolve(dialog.returnValue === "yes"), { once: true });
  });
}
