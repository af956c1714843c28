// The form that makes a call.

import { problemOf, reasonOf } from "./api.js";
import { byId, html, onCommand, render } from "./dom.js";
import { latency } from "./format.js";
import { payloadOf, withPayload } from "./raw-json.js";
import { guide } from "./schemas.js";

const form = /** @type {HTMLFormElement} */ (byId("call"));

/** @param {string} name */
function field(name) {
  return /** @type {HTMLInputElement} */ (form.elements.namedItem(name));
}

/** @param {string} tone @param {string} headline @param {import("./dom.js").Child[]} details */
function report(tone, headline, ...details) {
  render(byId("call-outcome"), html("strong", { class: tone }, headline));
  render(byId("answer"), ...details);
  // On a narrow screen they are below the fold.
  for (const id of ["answer", "call-outcome"]) byId(id).scrollIntoView({ block: "nearest" });
}

/** The form's address, as `host/protocol/service/action`. */
function address() {
  return ["host", "protocol", "service", "action"].map((name) => field(name).value.trim()).join("/");
}

/** The host's words on a wrong field, less those about the JSON around it, which the operator never saw.
 * @param {unknown} error */
function plainReasonOf(error) {
  return reasonOf(error).replace(/^the body is not as expected: (.*) at line \d+ column \d+$/s, "$1");
}

/** @param {unknown} error @param {import("./dom.js").Child} called */
function reportFailure(error, called) {
  const problem = problemOf(error);
  const wasAnswered = problem?.kind === "failed";
  const delivery =
    problem?.["may-have-been-delivered"] === false ? "It was not delivered." : "It may have been delivered.";
  report(
    "bad",
    wasAnswered ? `✕ The host answered with the failure ${problem["error-code"]}` : `✕ ${problem?.kind ?? "No answer"}`,
    called,
    html("p", {}, problem?.kind === "invalid" ? plainReasonOf(error) : reasonOf(error)),
    problem?.advice && html("p", {}, html("strong", {}, "What to do: "), problem.advice),
    !wasAnswered && html("p", { class: "muted" }, delivery),
  );
}

/** @param {import("./api.js").Api} api */
async function call(api) {
  const entries = ["host", "protocol", "service", "action", "timeout"].map((name) => [name, field(name).value.trim()]);
  const fields = Object.fromEntries(entries.filter(([name, value]) => value || name !== "timeout"));
  let body;
  try {
    body = withPayload(fields, field("payload").value.trim() || "{}");
  } catch (error) {
    report("bad", "✕ The payload is not a JSON object", html("p", {}, reasonOf(error)));
    field("payload").focus();
    return;
  }
  report("muted", "Calling…");
  // The form may hold another address by the time that the answer comes.
  const called = html("p", { class: "muted" }, address());
  const started = performance.now();
  try {
    const answer = await api.call(body);
    const time = latency((performance.now() - started) / 1000);
    report("good", `✓ Answered in ${time}`, called, html("pre", { tabindex: 0 }, payloadOf(answer)));
  } catch (error) {
    reportFailure(error, called);
  }
}

/** @param {import("./api.js").Api} api */
export function startCallForm(api) {
  const refreshGuide = guide(api, form);
  let isCalling = false;
  let shown = address();
  function forgetOtherAnswer() {
    if (isCalling || shown === address()) return;
    for (const id of ["answer", "call-outcome"]) render(byId(id));
  }
  form.addEventListener("input", forgetOtherAnswer);
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    // A second press must not repeat a call that has an effect.
    if (isCalling) return;
    [isCalling, shown] = [true, address()];
    await call(api);
    isCalling = false;
  });
  onCommand("prepare-call", (action) => {
    for (const [name, value] of Object.entries(JSON.parse(action))) field(name).value = value;
    forgetOtherAnswer();
    refreshGuide();
    field("host").focus();
  });
}

/** @param {string[]} hosts */
export function offerHosts(hosts) {
  render(byId("known-hosts"), ...hosts.map((value) => html("option", { value })));
}
