// Files. Their bytes pass in chunks, and no path ever holds part of one.

import { randomUUID } from "node:crypto";
import { createReadStream } from "node:fs";
import { rename, rm, writeFile } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { Readable } from "node:stream";

import { type Connection, chunks } from "./connection.js";
import { stringify } from "./json.js";

/** What travels in place of a file. `type` and `name` are only its owner's word. */
export interface FileReference {
  host: string;
  id: string;
  sha256: string;
  bytes: number;
  type?: string;
  name?: string;
}

export interface PutOptions {
  /** The other hosts that may read it. There are none unless given. */
  allow?: readonly string[];
  name?: string;
  type?: string;
  /** How long it stays, such as `30d`. */
  keep?: string;
  signal?: AbortSignal;
}

/** The part of `Client` that deals with files. */
export abstract class FileRequests {
  protected abstract connection: Connection;

  /** Stores bytes, or the file at a path. */
  async putFile(
    source: Uint8Array | string | AsyncIterable<Uint8Array>,
    options: PutOptions = {},
  ): Promise<FileReference> {
    const isPath = typeof source === "string";
    const { allow = [], name = isPath ? basename(source) : "", type = "", keep = "", signal } = options;
    const query = new URLSearchParams({ name, type, keep });
    for (const pattern of allow) query.append("allow", pattern);
    const body = isPath ? createReadStream(source) : Readable.from(source instanceof Uint8Array ? [source] : source);
    try {
      return await this.connection.json({ path: `/v1/files?${query}`, body, wait: Infinity, signal });
    } finally {
      body.on("error", () => {}).destroy();
    }
  }

  /** Fetches and checks a file, and gives its bytes. It is whole if nothing is thrown. */
  async *readFile(reference: FileReference, { signal }: { signal?: AbortSignal } = {}): AsyncGenerator<Buffer, void> {
    const request = { path: "/v1/files/get", body: stringify(reference), wait: Infinity, signal };
    yield* chunks(await this.connection.open(request), signal);
  }

  /** Fetches and checks a file, and then puts it at `path`. */
  async getFile(reference: FileReference, path: string, options: { signal?: AbortSignal } = {}): Promise<void> {
    const part = join(dirname(path), `.amorphos-${randomUUID()}`);
    const download = () => writeFile(part, this.readFile(reference, options));
    try {
      await this.connection.patiently(download, options.signal);
      await rename(part, path);
    } finally {
      await rm(part, { force: true });
    }
  }

  /** Replaces the readers of one of our own files. */
  async allowFile(id: string, allow: readonly string[]): Promise<void> {
    await this.connection.json({ path: `/v1/files/${encodeURIComponent(id)}/allow`, body: stringify({ allow }) });
  }

  /** Removes one of our own files. */
  async removeFile(id: string): Promise<void> {
    await this.connection.json({ method: "DELETE", path: `/v1/files/${encodeURIComponent(id)}` });
  }

  /** Our own files, oldest first. */
  async listFiles(): Promise<FileReference[]> {
    type Page = { files: { reference: FileReference }[]; next: number | null };
    const found: FileReference[] = [];
    for (let after: number | null = 0; after !== null;) {
      const page: Page = await this.connection.json({ method: "GET", path: `/v1/files?after=${after}` });
      found.push(...page.files.map((file) => file.reference));
      after = page.next;
    }
    return found;
  }
}
