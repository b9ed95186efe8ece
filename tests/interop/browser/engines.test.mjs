// What is special about Bun, Deno and React Native's polyfills. Each test runs a program of its own.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { after, before, beforeEach, test } from "node:test";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

import { serve, startServers, takeLog } from "./setup.mjs";

const ENGINES = {
  bun: ["../node_modules/@oven/bun-linux-x64/bin/bun", "--no-install", "--eval"],
  deno: ["../node_modules/@deno/linux-x64-glibc/deno", "eval", "--no-config"],
  node: [process.execPath, "--input-type=module", "--eval"],
};

let api, stop;

before(async () => ({ api, stop } = await startServers()));
beforeEach(() => takeLog(api));
after(() => stop?.());

/** Calls `main` in `engine`, with `batchFetch` and `values`. Returns its result and what it has warned of. */
async function run(engine, main, values) {
  const module = JSON.stringify(new URL("../../../js/batch-fetch.js", import.meta.url));
  const source = `const { batchFetch } = await import(${module});
    console.log(JSON.stringify(await (${main})(batchFetch, ${JSON.stringify({ api, ...values })})));
    process.exit();`;
  const [program, ...options] = ENGINES[engine];
  const { stdout, stderr } = await promisify(execFile)(program, [...options, source], {
    cwd: fileURLToPath(new URL(".", import.meta.url)),
    env: { DENO_NO_UPDATE_CHECK: "1", DO_NOT_TRACK: "1", HOME: process.env.HOME },
    timeout: 20_000,
  });
  return { result: JSON.parse(stdout), warnings: stderr };
}

for (const engine of Object.keys(ENGINES)) {
  test(`no request waits for a streamed upload, in ${engine}`, async () => {
    const { result } = await run(engine, async (batchFetch, { api }) => {
      const get = batchFetch(`${api}/batch`);
      const upload = () => ({ method: "POST", body: new ReadableStream(), duplex: "half" });
      get(`${api}/echo/a`, upload());
      get(new Request(`${api}/echo/a`, upload()));
      const post = async (body) => (await get(`${api}/echo/a`, { method: "POST", body })).text();
      return Promise.all(["one", "two"].map(post));
    });

    assert.deepEqual(result, ["one", "two"]);
    assert.ok((await takeLog(api)).includes("POST /batch"));
  });

  test(`a slot in brotli is decoded, in ${engine}`, async () => {
    const { result } = await run(engine, (batchFetch, { api }) => {
      const get = batchFetch(`${api}/batch`);
      return Promise.all([1, 2].map(async () => (await get(`${api}/brotli`)).text()));
    });

    assert.deepEqual([result, await takeLog(api)], [["tea", "tea"], ["POST /batch"]]);
  });
}

test("a stream of strings arrives unchanged, in bun", async () => {
  const { result } = await run("bun", (batchFetch, { api }) => {
    const get = batchFetch(`${api}/batch`);
    const body = () => new ReadableStream({ start: (stream) => (stream.enqueue("tea 12"), stream.close()) });
    const post = () => get(new Request(`${api}/echo/a`, { method: "POST", body: body(), duplex: "half" }));
    return Promise.all([post(), post()].map(async (response) => (await response).text()));
  });

  assert.deepEqual(result, ["tea 12", "tea 12"]);
});

test("Bun's `proxy` is used", async () => {
  const proxy = await serve((_, response) => response.end("proxied"));

  const { result } = await run("bun", (batchFetch, { api, proxy }) => {
    const get = batchFetch(`${api}/batch`);
    return Promise.all([1, 2].map(async () => (await get(`${api}/echo/a`, { proxy })).text()));
  }, { proxy });

  assert.deepEqual(result, ["proxied", "proxied"]);
});

test("Deno's `client` is used, also that of a `Request`", async () => {
  const url = await serve((_, response) => response.end("proxied"));

  const { result } = await run("deno", (batchFetch, { api, url }) => {
    const get = batchFetch(`${api}/batch`);
    const client = globalThis.Deno.createHttpClient({ proxy: { url } });
    const responses = [1, 2].flatMap(() => [get(`${api}/a`, { client }), get(new Request(`${api}/a`, { client }))]);
    return Promise.all(responses.map(async (response) => (await response).text()));
  }, { url });

  assert.deepEqual(result, Array(4).fill("proxied"));
});

test("with React Native's polyfills, requests go alone and the reason is said once", async () => {
  const { result, warnings } = await run("node", async (batchFetch, { api }) => {
    const { Headers, Request, Response } = await import("whatwg-fetch");
    const { AbortController, AbortSignal } = (await import("abort-controller")).default;
    Object.assign(globalThis, { AbortController, AbortSignal, Headers, Request, Response });
    // The polyfill's own `fetch` needs `XMLHttpRequest`, which Node.js lacks.
    const fetch = async (url, init) => new Response(`${url} ${init.headers.get("authorization")}`);
    const get = batchFetch(`${api}/batch`, { fetch, headers: { authorization: "dummy" } });
    return Promise.all(["a", "b"].map(async (path) => (await get(`${api}/${path}`)).text()));
  });

  assert.deepEqual(result, [`${api}/a dummy`, `${api}/b dummy`]);
  assert.equal(warnings.match(/so requests go alone/g).length, 1);
});
