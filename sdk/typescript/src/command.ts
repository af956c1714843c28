#!/usr/bin/env node
// `npx amorphos`: runs the program, and passes signals on to it.

import { spawn } from "node:child_process";
import { constants } from "node:os";

import { program } from "./program.js";

const child = spawn(program(), process.argv.slice(2), { stdio: "inherit" });
process.on("SIGTERM", () => child.kill("SIGTERM")).on("SIGHUP", () => child.kill("SIGHUP"));
// A terminal gives Ctrl-C to both of us, and a second one would cut the program's stop short.
process.on("SIGINT", () => process.stdin.isTTY || child.kill("SIGINT"));
child.on("exit", (code, signal) => process.exit(signal ? 128 + constants.signals[signal] : code));
