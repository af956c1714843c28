// Finds the daemon, which comes in a package for each platform.

import { createRequire } from "node:module";

import { StartError } from "./errors.js";

export function program(): string {
  const name = `@amorphos/${process.platform}-${process.arch}`;
  try {
    return createRequire(import.meta.url).resolve(`${name}/amorphos`);
  } catch {
    throw new StartError(`cannot find the program \`amorphos\`; install the package ${name} beside this one`);
  }
}
