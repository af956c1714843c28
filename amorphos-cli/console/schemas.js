// Helps with the call form, from what the host in it says of its actions. That is another host's
// text: it only ever becomes text here, no `$ref` is fetched, and the work on a schema is bounded.

import { reasonOf } from "./api.js";
import { html, render } from "./dom.js";

/**
 * @typedef {{name: string, durable: boolean, summary?: string, request?: unknown}} Action
 * @typedef {{name: string, actions: Action[]}} Service
 * @typedef {{"names-only": boolean, protocols: {name: string, services: Service[]}[]}} Description
 * @typedef {Record<string, any>} Keywords
 * @typedef {{name: string, required: boolean, type: string, about: string, blank: unknown}} Field
 */

const NAMES = ["protocol", "service", "action"];
const MOST_LISTED = 100;
const MOST_PARTS = 32;
const MOST_CHARACTERS = 400;
const BLANKS = new Map(Object.entries({ string: "", integer: 0, number: 0, boolean: false, array: [], object: {} }));

/** @param {unknown} value @returns {value is Keywords} */
const isObject = (value) => typeof value === "object" && value !== null && !Array.isArray(value);
/** @param {unknown} value @returns {any[]} */
const listed = (value) => (Array.isArray(value) ? value.slice(0, MOST_LISTED) : []);
/** @param {unknown} value */
const text = (value) => (typeof value === "string" ? value.slice(0, MOST_CHARACTERS) : "");

/** What `reference` leads to within `root`. @param {unknown} root @param {unknown} reference */
function target(root, reference) {
  if (typeof reference !== "string" || !/^#(\/|$)/.test(reference)) return undefined;
  const keys = reference.split("/").map((key) => key.replaceAll("~1", "/").replaceAll("~0", "~"));
  return keys.slice(1).reduce((/** @type {any} */ at, key) => (Object.hasOwn(at ?? {}, key) ? at[key] : undefined), root);
}

/** `schema`, and what it leads to by `$ref` and by the keywords `lists`.
 * @param {unknown} root @param {unknown} schema @param {string[]} lists */
function partsOf(root, schema, lists) {
  const parts = new Set([schema].filter(isObject));
  for (const part of parts) {
    const next = [target(root, part.$ref), ...lists.flatMap((keyword) => listed(part[keyword]))];
    for (const found of next) if (isObject(found) && parts.size < MOST_PARTS) parts.add(found);
  }
  return [...parts];
}

/** @param {unknown} root @returns {Field[]} Those that are required first. */
function fieldsOf(root) {
  const everyBranch = ["allOf", "anyOf", "oneOf"];
  const required = new Set(partsOf(root, root, ["allOf"]).flatMap((part) => listed(part.required)));
  const named = partsOf(root, root, everyBranch).flatMap(({ properties }) =>
    isObject(properties) ? Object.entries(properties) : [],
  );
  const schemas = new Map([...[...required].map((name) => /** @type {const} */ ([text(name), {}])), ...named]);
  return [...schemas].slice(0, MOST_LISTED).map(([name, schema]) => {
    const parts = partsOf(root, schema, everyBranch);
    const values = parts.flatMap((part) => ("const" in part ? [part.const] : listed(part.enum)));
    const types = parts.flatMap((part) => listed([part.type].flat()).map(text)).filter(Boolean);
    const choices = values.length ? listed(values).map((value) => JSON.stringify(value)) : types;
    return {
      name,
      required: required.has(name),
      type: text([...new Set(choices)].join(" | ")) || "any",
      about: text(parts.find((part) => part.description)?.description),
      blank: values.length ? values[0] : (BLANKS.get(types[0]) ?? null),
    };
  });
}

/** @param {Field} field */
function explained({ name, required, type, about }) {
  const facts = `${type}${required ? "" : ", optional"}`;
  return html("li", {}, html("code", {}, text(name)), ` (${facts})`, about && `: ${about}`);
}

/**
 * Offers the host's names, explains the chosen action, and drafts its payload unless one is typed.
 * @param {import("./api.js").Api} api
 * @param {HTMLFormElement} form
 * @returns {() => void} To call when a script has changed the form.
 */
export function guide(api, form) {
  /** @param {string} name */
  const field = (name) => /** @type {HTMLInputElement} */ (form.elements.namedItem(name));
  const help = html("div", { id: "call-help", class: "whole muted", "aria-live": "polite" });
  const offers = NAMES.map((name) => html("datalist", { id: `known-${name}s` }));
  for (const name of NAMES) field(name).setAttribute("list", `known-${name}s`);
  // After the button, which must not move under a pointer that has just left a field for it.
  form.append(help, ...offers);

  /** @type {Description | undefined} */
  let description;
  let [trouble, draft, asked] = ["", "", 0];

  function refresh() {
    /** @type {<T extends {name: string}>(level: number, all?: T[]) => T | undefined} */
    const choose = (level, all = []) => {
      render(offers[level], ...listed(all).map(({ name }) => html("option", { value: name })));
      return all.find(({ name }) => name === field(NAMES[level]).value.trim().toLowerCase());
    };
    const action = choose(2, choose(1, choose(0, description?.protocols)?.services)?.actions);
    const fields = fieldsOf(action?.request);
    const unlisted = description?.["names-only"]
      ? "This host does not describe its actions."
      : "This host lists no such action for us.";
    const summary = action ? text(action.summary) : description ? unlisted : trouble;
    render(help, summary && html("p", {}, summary), fields.length > 0 && html("ul", {}, ...fields.map(explained)));

    const blanks = fields.filter(({ required }) => required).map(({ name, blank }) => [name, blank]);
    if (!["", draft].includes(field("payload").value)) return;
    draft = blanks.length ? JSON.stringify(Object.fromEntries(blanks), null, 2) : "";
    field("payload").value = draft;
  }

  field("host").addEventListener("change", async () => {
    const [host, turn] = [field("host").value.trim(), ++asked];
    [description, trouble] = [undefined, ""];
    refresh();
    if (!host) return;
    const [found, why] = await api.describe(host).then(
      (found) => [found, ""],
      (error) => [undefined, `No description: ${reasonOf(error)}`],
    );
    if (turn !== asked) return;
    [description, trouble] = [found, why];
    refresh();
  });
  for (const name of NAMES) field(name).addEventListener("input", refresh);
  return refresh;
}
