// The options and rules of `batchFetch` that `fetch` has no counterpart for, in Node.js.

import assert from "node:assert/strict";
import { after, before, beforeEach, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import ky from "ky";

import { batchFetch } from "../../../js/batch-fetch.js";
import { startServers, takeLog } from "./setup.mjs";

let api, second, stop;

before(async () => ({ api, second, stop } = await startServers()));
beforeEach(() => takeLog(api));
after(() => stop?.());

const twice = (send) => Promise.all([send(), send()]);

test("an envelope has its calls' common headers, except those about one call", async () => {
  const get = batchFetch(`${api}/batch`);
  const own = { "if-match": "1", "idempotency-key": "1", isolation: "snapshot", prefer: "a", "x-http-method": "PUT" };
  const send = (headers) => get(`${api}/outer-headers`, { headers: { ...own, "x-common": "1", ...headers } });

  const [response] = await Promise.all([send({ "x-differs": "1" }), send({ "x-differs": "2" })]);

  const names = await response.json();
  assert.deepEqual([...Object.keys(own), "x-differs", "x-common"].filter((name) => names.includes(name)), ["x-common"]);
});

test("the option `headers` goes only to the endpoint's origin, and a request's own value wins", async () => {
  const get = batchFetch(`${api}/batch`, { headers: async () => ({ authorization: "default" }) });
  const own = { headers: { authorization: "own" } };

  const responses = await Promise.all([
    get(`${api}/echo/batched`),
    get(`${api}/redirect/302?to=${second}/echo/a`),
    get(`${api}/echo/alone`, { keepalive: true }),
    get(`${api}/echo/own`, own),
    get(`${second}/echo/elsewhere`),
  ]);

  const seen = responses.map((response) => response.headers.get("x-authorization"));
  assert.deepEqual(seen, ["default", null, "default", "own", null]);
});

test("an error from `headers` rejects the callers", async () => {
  const get = batchFetch(`${api}/batch`, { headers: () => Promise.reject(new Error("no token")) });

  await assert.rejects(twice(() => get(`${api}/echo/a`)), /no token/);
});

test("`exclude`, `maxCalls` and `waitMs` decide what shares a batch", async () => {
  const get = batchFetch(`${api}/batch`, { exclude: ({ url }) => url.endsWith("alone"), maxCalls: 2, waitMs: 300 });

  const early = [get(`${api}/echo/alone`), get(`${api}/echo/first`)];
  await sleep(1);
  await Promise.all([...early, get(`${api}/echo/second`), get(`${api}/echo/third`)]);

  assert.deepEqual((await takeLog(api)).sort(), ["GET /echo/alone", "GET /echo/third", "POST /batch"]);
});

test("any other error status for the envelope is each caller's response", async () => {
  for (const status of [400, 429, 502, 503]) {
    const get = batchFetch(`${api}/batch?fail=${status}`);

    for (const response of await twice(() => get(`${api}/write/a`, { method: "POST" }))) {
      const seen = [response.status, response.headers.get("retry-after"), await response.text()];
      assert.deepEqual(seen, [status, "1", "not now"]);
    }
    assert.deepEqual(await takeLog(api), ["POST /batch"]);
  }
});

test("ky sees the envelope's 429 and tries again", async () => {
  const fetch = batchFetch(`${api}/batch?fail=429&for=ky`);
  const delays = [];
  const hooks = { beforeRetry: [({ error }) => void delays.push(error.response.headers.get("retry-after"))] };

  const responses = await twice(() => ky(`${api}/status/200`, { fetch, hooks }));

  assert.deepEqual([responses.map((response) => response.status), delays], [[200, 200], ["1", "1"]]);
});

test("the reason for falling back is said once", async (t) => {
  const warn = t.mock.method(console, "warn", () => {});
  const get = batchFetch(`${api}/gateway/batch`);

  await twice(() => get(`${api}/gateway/echo/a`));
  await twice(() => get(`${api}/gateway/echo/a`));

  const messages = warn.mock.calls.map((call) => call.arguments[0]);
  assert.deepEqual(messages, ["batchFetch: /gateway/batch answered 401, so requests go alone"]);
});

/** Returns the outcomes of two calls whose response arrives as `chunks`, and then perhaps breaks. */
function outcomes(chunks, breaks) {
  const pull = (controller) => {
    if (chunks.length > 0) {
      controller.enqueue(chunks.shift());
    } else if (breaks) {
      controller.error(new TypeError("reset"));
    } else {
      controller.close();
    }
  };
  const headers = { "content-type": "multipart/mixed; boundary=b" };
  const fetch = async () => new Response(new ReadableStream({ pull }, { highWaterMark: 0 }), { headers });
  const get = batchFetch(`${api}/batch`, { fetch });
  return twice(() => get(`${api}/a`).then((response) => response.text(), (error) => error.name));
}

const RESPONSE = Buffer.from(
  "preamble\r\n--b\r\nContent-ID: <response-1>\r\n\r\nHTTP/1.1 200 OK\r\n\r\ntwo\r\n--bx\r\n" +
    "--b\r\nContent-ID: <response-0>\r\n\r\nHTTP/1.1 200 OK\r\n\r\none\r\n--b--\r\n",
);

function cut(bytes, size) {
  return Array.from({ length: Math.ceil(bytes.length / size) }, (_, at) => bytes.subarray(at * size, (at + 1) * size));
}

test("parts are paired by id however the stream is cut", async () => {
  for (let size = 1; size <= RESPONSE.length; size += 1) {
    assert.deepEqual(await outcomes(cut(RESPONSE, size)), ["one", "two\r\n--bx"], `chunks of ${size}`);
  }
});

test("a caller keeps the response that came before the stream broke", async () => {
  assert.deepEqual(await outcomes([RESPONSE.subarray(0, -12)], true), ["TypeError", "two\r\n--bx"]);
});

test("a damaged response settles every caller, and in the same way however it is cut", async () => {
  let seed = 1;
  const random = (limit) => (seed = (seed * 48271) % 2147483647) % limit;
  for (const end = Date.now() + 1000 * Number(process.env.FUZZ_SECONDS ?? 1); Date.now() < end; ) {
    const bytes = Buffer.from(RESPONSE);
    for (let changes = 1 + random(4); changes > 0; changes -= 1) {
      bytes[random(bytes.length)] = random(2) ? random(256) : RESPONSE[random(RESPONSE.length)];
    }

    const [whole, inChunks] = await Promise.all([outcomes([bytes]), outcomes(cut(bytes, 1 + random(16)))]);

    assert.deepEqual(inChunks, whole, JSON.stringify(bytes.toString("latin1")));
  }
});
