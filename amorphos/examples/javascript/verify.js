// Checks a statement of a host that you name, and prints its payload. See spec/statements.md.
//
//     node verify.js HOST TYPE STATEMENT

import { decodeProtectedHeader, importJWK, jwtVerify } from "jose";

/** @typedef {import("jose").JWK & {"retired-at"?: number}} Key */
/** @typedef {{"service-protocols": {name: string, parameters: {keys: Key[]}}[]}} HostInfo */

const CLOCK_ALLOWANCE = 300;
const [host, type, statement] = process.argv.slice(2);

let reply = await fetch(`https://${host}/.amorphos`);
if (!reply.ok) reply = await fetch(`https://${host}/.well-known/amorphos`);
const info = /** @type {HostInfo} */ (await reply.json());
const entry = info["service-protocols"].find(({ name }) => name === "amorphos-statements");
const { kid } = decodeProtectedHeader(statement);
const key = entry?.parameters.keys.find((key) => key.kid === kid);
if (!key) throw new Error(`${host} does not publish the statement's key`);

const { payload: claims } = await jwtVerify(statement, await importJWK(key, "EdDSA"), {
  algorithms: ["EdDSA"],
  typ: "amorphos-statement+jwt",
  issuer: host,
  requiredClaims: ["iat"],
});
if (claims.type !== type) throw new Error("the statement is of another type");
if ("aud" in claims) throw new Error("the statement is for one host alone");
const latest = Math.min(Date.now() / 1000, key["retired-at"] ?? Infinity);
if (Number(claims.iat) > latest + CLOCK_ALLOWANCE) throw new Error("the statement is dated too late");
console.log(JSON.stringify(claims.payload));
