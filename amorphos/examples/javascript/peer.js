// An Amorphos peer in JavaScript, on the official Phoenix client. It publishes its key, joins another
// host, calls that host's status/monitor/ping, and answers hello/door/greet over the same socket.
//
//   npm ci
//   amorphos init localhost:7443      # for cert.pem, key.pem and ca.pem
//   NODE_EXTRA_CA_CERTS=ca.pem node peer.js localhost:7443 localhost:8443
//
// It only dials. A full host would also accept sockets at the path that it publishes.

import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:https";
import { parseArgs } from "node:util";
import { SignJWT, exportJWK, generateKeyPair } from "jose";
import { Socket } from "phoenix";
import { WebSocket } from "ws";

/**
 * @typedef {object} Message
 * @property {{host: string, protocol: string, service: string}} sender
 * @property {string} id
 * @property {string} [reply-to]
 * @property {string} host
 * @property {string} protocol
 * @property {string} service
 * @property {string} action
 * @property {object} payload
 */

const { positionals, values } = parseArgs({
  allowPositionals: true,
  options: { "heartbeat-ms": { type: "string", default: "30000" } },
});
const [us, them] = positionals;
if (!us || !them) {
  console.error("usage: node peer.js OWN_NAME OTHER_HOST [--heartbeat-ms N]");
  process.exit(2);
}

// The other host checks our assertion against the key that it finds at our name.
const { publicKey, privateKey } = await generateKeyPair("EdDSA");
const kid = randomUUID();
const ourInfo = JSON.stringify({
  "amorphos-version": "0.1.0",
  "connection-protocols": [
    {
      name: "phoenix-channel",
      version: "1.0.0",
      parameters: {
        "websocket-path": "/socket/websocket",
        "topic-template": "remotes:{{host}}",
        keys: [{ ...(await exportJWK(publicKey)), kid }],
      },
    },
  ],
  "service-protocols": [{ name: "hello", version: "1.0.0", services: ["door"] }],
});
const tls = { cert: readFileSync("cert.pem"), key: readFileSync("key.pem") };
const server = createServer(tls, (request, response) => {
  const found = request.url === "/.amorphos";
  response.writeHead(found ? 200 : 404, { "content-type": "application/json" });
  response.end(found ? ourInfo : "{}");
});
const { hostname, port } = new URL(`https://${us}`);
const local = ["localhost", "127.0.0.1"].includes(hostname);
await once(server.listen(Number(port || 443), local ? "127.0.0.1" : undefined), "listening");

/** @returns {Promise<string>} a proof of our name, good for one join */
function assertion() {
  return new SignJWT({ iss: us, aud: them, jti: randomUUID() })
    .setProtectedHeader({ alg: "EdDSA", kid })
    .setIssuedAt()
    .setExpirationTime("4m")
    .sign(privateKey);
}

const reply = await fetch(`https://${them}/.amorphos`);
const theirInfo =
  /** @type {{"connection-protocols": {name: string, parameters: Record<string, string>}[]}} */ (
    await reply.json()
  );
const offer = theirInfo["connection-protocols"].find(({ name }) => name === "phoenix-channel");
if (!offer) throw new Error(`${them} does not offer phoenix-channel`);

// The client adds "/websocket" and "?vsn=2.0.0" itself.
const path = offer.parameters["websocket-path"].replace(/\/websocket$/, "");
const socket = new Socket(`wss://${them}${path}`, {
  transport: /** @type {new (url: string) => object} */ (WebSocket),
  heartbeatIntervalMs: Number(values["heartbeat-ms"]),
});

// The client asks for a join's payload without waiting, so the next assertion is signed ahead. If
// it has gone stale by then, that join is refused and the client tries again with a fresh one.
let next = await assertion();
const topic = offer.parameters["topic-template"].replace("{{host}}", us);
const channel = socket.channel(topic, () => {
  void assertion().then((fresh) => (next = fresh));
  return { assertion: next };
});

/**
 * @param {Message} request
 * @returns {Message}
 */
function answer(request) {
  const { sender, id, protocol, service, action } = request;
  const payload =
    `${protocol}/${service}/${action}`.toLowerCase() === "hello/door/greet"
      ? { text: `hello, ${sender.host}` }
      : { status: "error", "error-code": "unknown-action", "error-reason": "only greet is here" };
  const from = { host: us, protocol, service };
  return { ...sender, sender: from, id: randomUUID(), "reply-to": id, action, payload };
}

channel.on("packet", (/** @type {{messages: Message[]}} */ { messages }) => {
  for (const message of messages) {
    // TLS proved who is at the other end, and it may speak only for itself.
    if (message.sender.host !== them || message.host !== us) continue;
    if (message["reply-to"]) console.log(`ping answered: ${JSON.stringify(message.payload)}`);
    else channel.push("packet", { messages: [answer(message)] });
  }
});

socket.connect();
channel
  .join()
  .receive("error", ({ reason }) => console.error(`refused: ${JSON.stringify(reason)}`))
  .receive("ok", () => {
    console.log(`joined ${topic}`);
    /** @type {Message} */
    const ping = {
      sender: { host: us, protocol: "hello", service: "door" },
      id: randomUUID(),
      host: them,
      protocol: "status",
      service: "monitor",
      action: "ping",
      payload: { from: "JavaScript" },
    };
    channel.push("packet", { messages: [ping] });
  });
