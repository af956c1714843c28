import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { createReadStream, readFileSync, readdirSync, writeFileSync } from "node:fs";
import { text } from "node:stream/consumers";
import { test } from "node:test";

import { AmorphosError, Handlers, Invalid, NotFound } from "amorphos";

import { emptyFolder, hosts } from "./support.js";

test("a file travels by its reference, from any source", async (t) => {
  const { a, b } = await hosts(t, new Handlers());
  const [folder, content] = [emptyFolder(), randomBytes(3_000_000)];
  const path = `${folder}/a b&c.bin`;
  writeFileSync(path, content);
  const files = [];
  for (const source of [content, createReadStream(path), path])
    files.push(await a.putFile(source, { allow: [b.name] }));
  assert.deepEqual(await a.listFiles(), files);
  assert.equal(files[2]?.name, "a b&c.bin");
  assert.equal((await a.putFile(new Uint8Array())).bytes, 0);
  process.kill(b.pid ?? NaN, "SIGKILL");
  for (const file of files) {
    await b.getFile(file, `${folder}/${file.id}`);
    assert.ok(readFileSync(`${folder}/${file.id}`).equals(content));
  }
});

test("what fails leaves nothing behind", async (t) => {
  const { a, b } = await hosts(t, new Handlers());
  const [folder, file] = [emptyFolder(), await a.putFile(Buffer.from("secret"))];
  await assert.rejects(b.getFile(file, `${folder}/copy`), AmorphosError);
  await a.allowFile(file.id, [b.name]);
  await assert.rejects(b.getFile({ ...file, sha256: "0".repeat(64) }, `${folder}/copy`), AmorphosError);
  assert.deepEqual(readdirSync(folder), []);
  assert.equal(await text(b.readFile(file)), "secret");
  await a.removeFile(file.id);
  await assert.rejects(a.removeFile(file.id), NotFound);
  async function* broken() {
    yield Buffer.from("part");
    throw new RangeError();
  }
  await assert.rejects(a.putFile(broken()), RangeError);
  await assert.rejects(a.putFile(`${folder}/missing`), { code: "ENOENT" });
  await assert.rejects(a.putFile(randomBytes(3_000_000), { keep: "soon" }), Invalid);
  assert.deepEqual(await a.listFiles(), []);
});
