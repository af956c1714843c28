// What the daemon is started with. The user's own configuration is never changed.

import { execFile } from "node:child_process";
import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { homedir } from "node:os";
import { dirname, join, resolve } from "node:path";
import { promisify } from "node:util";

import { parse, stringify } from "smol-toml";

import { StartError, messageOf } from "./errors.js";
import type { Json } from "./json.js";
import { program } from "./program.js";

export interface Settings {
  file: string;
  dataDir: string;
  env: NodeJS.ProcessEnv;
}

/** The same settings, with variables that add the tables of `toml` after the file's own. */
export function declaring(settings: Settings, toml: string): Settings {
  const [written, env] = [read(settings.file), { ...settings.env }];
  for (const [heading, added] of Object.entries(parse(toml) as Record<string, Json[]>)) {
    let number = (written[heading] as Json[] | undefined)?.length ?? 0;
    const prefix = () => `AMORPHOS_${heading.toUpperCase()}_${number}_`;
    for (const table of added) {
      do number += 1;
      while (Object.keys(env).some((name) => name.startsWith(prefix())));
      for (const [key, value] of Object.entries(table)) {
        env[prefix() + key.toUpperCase()] = typeof value === "string" ? value : JSON.stringify(value);
      }
    }
  }
  return { ...settings, env };
}

function read(file: string): Json {
  try {
    const bytes = readFileSync(file);
    const encoding = { 0xff: "utf-16le", 0xfe: "utf-16be" }[bytes[0] ?? 0] ?? "utf-8";
    return parse(new TextDecoder(encoding).decode(bytes).replace(/\r\n?/g, "\n"));
  } catch (error) {
    // The lines after the first quote the file, which may hold a password.
    const { line } = error as { line?: number };
    throw new StartError(`cannot read ${file}${line ? `, line ${line}` : ""}: ${messageOf(error).split("\n")[0]}`);
  }
}

export function fromFile(file: string, dataDir?: string): Settings {
  const named = String(process.env.AMORPHOS_DATA_DIR || ((read(file)["data-dir"] as string | undefined) ?? "data"));
  dataDir ??= resolve(dirname(file), named.replace(/[\r\n]+$/, "").replace(/^~(?=\/|$)/, homedir));
  return { file, dataDir, env: { ...process.env, AMORPHOS_DATA_DIR: dataDir } };
}

/** Has `amorphos init` issue a certificate that this user's other hosts trust. */
export async function forLoopback(name: string, dataDir: string): Promise<Settings> {
  const file = join(dataDir, "sdk", "amorphos.toml");
  rmSync(dirname(file), { recursive: true, force: true });
  // A test must not reach the database that the variables name for production.
  const env = Object.fromEntries(Object.entries(process.env).filter(([key]) => !/^AMORPHOS_(?!LOG_)/.test(key)));
  mkdirSync(dataDir, { recursive: true, mode: 0o700 });
  await promisify(execFile)(program(), ["init", "--config", file, "--", name], { env }).catch(
    (error: Error & { stderr?: string }) => {
      throw new StartError(error.stderr?.trim() || error.message);
    },
  );
  if (!existsSync(join(dirname(file), "cert.pem"))) {
    const cure = `run \`amorphos init ${name}\`, and use new Host({ config: "amorphos.toml" })`;
    throw new StartError(`${name} is not a loopback name, so it needs a certificate; ${cure}`);
  }
  const written = read(file);
  const kept = {
    name: written.name,
    listen: written.listen,
    "data-dir": "..",
    tls: written.tls,
    federation: { "allow-networks": (written.federation as Json)["allow-networks"] },
    log: { level: "warn" },
  };
  writeFileSync(file, stringify(kept));
  return { file, dataDir, env };
}
