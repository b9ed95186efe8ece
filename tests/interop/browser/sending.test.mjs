// When `batchFetch` sends a request, and what it sends again, in Node.js.

import assert from "node:assert/strict";
import { after, before, beforeEach, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { ofetch } from "ofetch";

import { batchFetch } from "../../../js/batch-fetch.js";
import { serve, startServers, takeLog } from "./setup.mjs";

let api, stop;

before(async () => ({ api, stop } = await startServers()));
beforeEach(() => takeLog(api));
after(() => stop?.());

const statuses = async (responses) => (await Promise.all(responses)).map((response) => response.status);

/** Returns a `batchFetch`, and the requests that it sends in their order. An envelope shows its methods. */
function watched(options) {
  const sent = [];
  async function watch(request) {
    const entry = sent.push(request.method) - 1;
    if (request.url.endsWith("/batch")) {
      sent[entry] = (await request.clone().text()).match(/^[A-Z]+(?= \/)/gm);
    }
    return fetch(request);
  }
  return { get: batchFetch(`${api}/batch`, { ...options, fetch: watch }), sent };
}

test("writes leave before reads, and in their order", async () => {
  const put = { method: "PUT", body: "tea" };
  for (const [inits, expected] of [
    [[{}, put, {}], ["PUT", ["GET", "GET"]]],
    [[{}, put, put], [["PUT", "PUT"], "GET"]],
    [[put, put, { method: "DELETE", keepalive: true }], [["PUT", "PUT"], "DELETE"]],
  ]) {
    const { get, sent } = watched();

    await Promise.all(inits.map((init) => get(`${api}/echo/a`, init)));

    assert.deepEqual(sent, expected);
  }
});

test("with `readsOnly`, each write goes alone", async () => {
  const { get, sent } = watched({ readsOnly: true });

  await Promise.all(["GET", "PUT", "HEAD", "PUT"].map((method) => get(`${api}/echo/a`, { method })));

  assert.deepEqual(sent, ["PUT", "PUT", ["GET", "HEAD"]]);
});

test("a full batch leaves at once", { timeout: 10_000 }, async () => {
  const get = batchFetch(`${api}/batch`, { maxCalls: 2, waitMs: 3_600_000 });

  assert.deepEqual(await statuses([get(`${api}/echo/a`), get(`${api}/echo/b`)]), [200, 200]);
});

test("requests are sent after a test has reset its fake timers", { timeout: 10_000 }, async (t) => {
  for (const waitMs of [0, 5]) {
    const get = batchFetch(`${api}/batch`, { waitMs });
    t.mock.timers.enable({ apis: ["setTimeout", "setImmediate"] });
    const early = get(`${api}/echo/early`);
    await new Promise((resolve) => process.nextTick(resolve));
    t.mock.timers.reset();

    assert.deepEqual(await statuses([early, get(`${api}/echo/late`)]), [200, 200], `waitMs ${waitMs}`);
  }
});

test("the envelope is aborted when the last waiting caller has its response", { timeout: 10_000 }, async () => {
  const get = batchFetch(`${api}/batch`);
  const controller = new AbortController();
  const hanging = get(`${api}/hang`, { signal: controller.signal }).catch((error) => error.name);
  const slow = get(`${api}/sleep/300`);
  await sleep(50);

  controller.abort();

  assert.deepEqual([await hanging, (await slow).status], ["AbortError", 200]);
  while (!(await takeLog(api)).includes("dropped")) {
    await sleep(10);
  }
});

test("too many calls are sent again in smaller batches, and later batches are that small", async (t) => {
  t.mock.method(console, "warn", () => {});
  const get = batchFetch(`${api}/small/batch`);
  const send = () => statuses([1, 2, 3, 4].map((id) => get(`${api}/small/write/${id}`, { method: "POST" })));

  const results = [await send(), await send()];

  const log = await takeLog(api);
  assert.deepEqual(results.flat(), Array(8).fill(200));
  assert.equal(log.filter((event) => event.startsWith("wrote")).length, 8);
  assert.equal(log.filter((event) => event === "POST /small/batch").length, 1 + 2 + 2);
});

test("requests go alone if the server has too many batches", async (t) => {
  t.mock.method(console, "warn", () => {});
  const get = batchFetch(`${api}/single/batch`);
  const controller = new AbortController();
  const hanging = [1, 2].map(() => get(`${api}/single/hang`, { signal: controller.signal }).catch(() => {}));
  while (!(await takeLog(api)).includes("hanging")) {
    await sleep(10);
  }

  const results = await statuses([1, 2].map((id) => get(`${api}/single/write/${id}`, { method: "POST" })));

  controller.abort();
  await Promise.all(hanging);
  assert.deepEqual(results, [200, 200]);
});

test("reads are not sent again after 408, 429 or a server's error", async () => {
  for (const status of [408, 429, 502]) {
    const get = batchFetch(`${api}/batch?fail=${status}`);

    assert.deepEqual(await statuses([get(`${api}/echo/a`), get(`${api}/echo/b`)]), [status, status]);
  }
});

test("a default header reaches a request in the same way alone and in a batch", async () => {
  const headers = { "content-type": "application/json", "idempotency-key": "one", prefer: "respond-async" };
  const get = batchFetch(`${api}/batch`, { headers });
  for (const body of ["{}", new Uint8Array(2)]) {
    const send = async () => {
      const seen = await (await get(`${api}/headers`, { method: "POST", body })).json();
      return Object.fromEntries(Object.keys(headers).map((name) => [name, seen[name]]));
    };

    const results = [await send(), ...(await Promise.all([send(), send()]))];

    assert.deepEqual(results, [headers, headers, headers], typeof body);
  }
});

test("a request with a dispatcher goes alone, with its caller's own arguments", async () => {
  const dispatcher = { dispatch() {} };
  const sent = [];
  const get = batchFetch(`${api}/batch`, { fetch: async (...args) => sent.push(args) && new Response() });
  const calls = [[`${api}/a`, { dispatcher }], [new Request(`${api}/a`, { dispatcher }), undefined]];

  await Promise.all(calls.map((args) => get(...args)));

  assert.ok(sent.flat().every((argument, index) => argument === calls.flat()[index]));
  assert.equal(sent.length, 2);
});

test("ofetch's requests are batched, although it adds options of its own", async () => {
  const client = ofetch.create({ baseURL: api, retry: 1, timeout: 9000 }, { fetch: batchFetch(`${api}/batch`) });

  const results = await Promise.all([1, 2].map((id) => client("/echo/a", { method: "POST", body: { id }, parseResponse: JSON.parse, responseType: "json" })));

  assert.deepEqual(results, [{ id: 1 }, { id: 2 }]);
  assert.deepEqual(await takeLog(api), ["POST /batch"]);
});

test("a request that goes alone keeps the options that are not standard", async () => {
  const get = batchFetch(`${api}/batch`, { fetch: async (_, init) => Response.json(init) });

  const response = await get(`${api}/a`, { method: "GET", next: { revalidate: 5 } });

  assert.deepEqual(await response.json(), { next: { revalidate: 5 } });
});

test("a coding that the engine cannot decode fails with the cause", async (t) => {
  const slot = (id) => `--b\r\nContent-ID: ${id}\r\n\r\nHTTP/1.1 200 OK\r\nContent-Encoding: zstd\r\n\r\nbytes\r\n`;
  const base = await serve((_, response) => {
    response.writeHead(200, { "content-type": "multipart/mixed; boundary=b" }).end(`${slot(0)}${slot(1)}--b--`);
  });
  t.mock.method(process, "getBuiltinModule", () => ({}));
  const get = batchFetch(`${base}/batch`);

  const results = await Promise.allSettled([get(`${base}/a`), get(`${base}/b`)]);

  assert.match(results[0].reason.message, /compressed with zstd, which this engine cannot decode/);
});
