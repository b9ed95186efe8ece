// `batchFetch` while a page is hidden or leaves, and beside the browser's cache, in Chromium.

/* global batchFetch, addEventListener, document, location -- these live in the page */

import assert from "node:assert/strict";
import { after, before, test } from "node:test";

import { startAll, takeLog } from "./setup.mjs";

let browser, api, second, stop;

before(async () => ({ browser, api, second, stop } = await startAll()));
after(() => stop?.());

async function open() {
  const page = await browser.newPage();
  await page.goto(api);
  await page.evaluate(async () => Object.assign(globalThis, await import("/batch-fetch.js")));
  await takeLog(api);
  return page;
}

/** Returns a page whose `sent` survives it, and names the requests that were given to `fetch`. */
async function openLeavingPage() {
  const page = await open();
  await page.evaluate(() => {
    globalThis.record = (request) => {
      globalThis.sessionStorage.sent = `${globalThis.sessionStorage.sent ?? ""}${new URL(request.url).pathname} `;
      return fetch(request);
    };
  });
  const sent = async () => {
    await page.waitForURL("**/?left");
    return page.evaluate(() => globalThis.sessionStorage.sent);
  };
  return { page, sent };
}

test("requests that are made in `pagehide` are sent, whichever listener comes first", async () => {
  for (const listensFirst of [true, false]) {
    const { page, sent } = await openLeavingPage();

    await page.evaluate((listensFirst) => {
      let get = listensFirst ? undefined : batchFetch("/batch", { fetch: globalThis.record });
      addEventListener("pagehide", () => ["a", new Uint8Array(1)].map((body) => get("/write/a", { method: "POST", body })));
      get ??= batchFetch("/batch", { fetch: globalThis.record });
      location.href = "/?left";
    }, listensFirst);

    assert.equal(await sent(), "/batch ", `listens first: ${listensFirst}`);
  }
});

test("a request that waits for its batch is sent when the page leaves", async () => {
  const { page, sent } = await openLeavingPage();

  await page.evaluate(() => {
    batchFetch("/batch", { fetch: globalThis.record, waitMs: 60_000 })("/write/a", { method: "POST", body: "a" });
    location.href = "/?left";
  });

  assert.equal(await sent(), "/write/a ");
});

test("requests at different depths of `await` share a batch without a timer, also in a hidden page", async () => {
  for (const [visibility, waitMs] of [["visible", 0], ["hidden", 0], ["hidden", 60_000]]) {
    const page = await open();

    await page.evaluate(async ([visibility, waitMs]) => {
      Object.defineProperty(document, "visibilityState", { value: visibility });
      globalThis.setTimeout = () => {};
      const get = batchFetch("/batch", { waitMs });
      const at = async (depth) => (depth === 0 ? get("/echo/a") : at(await (depth - 1)));
      await Promise.all([0, 3, 30].map(at));
    }, [visibility, waitMs]);

    assert.deepEqual(await takeLog(api), ["POST /batch"], `${visibility}, waitMs ${waitMs}`);
  }
});

test("the cache is refreshed by `reload` and by a write with `readsOnly`, and not by a call", async () => {
  for (const [options, init, expected] of [
    [{}, { cache: "reload" }, "fresh"],
    [{ readsOnly: true }, { method: "PUT", body: "tea" }, "fresh"],
    [{}, { method: "PUT", body: "tea" }, "stale"],
    [{}, { cache: "no-cache" }, "stale"],
  ]) {
    const page = await open();

    const isFresh = await page.evaluate(async ([options, init]) => {
      const read = async () => (await fetch("/counter")).text();
      const get = batchFetch("/batch", options);
      const first = await read();
      await Promise.all(["/counter", "/echo/a"].map(async (path) => (await get(path, init)).text()));
      return first !== (await read());
    }, [options, init]);

    assert.equal(isFresh ? "fresh" : "stale", expected, JSON.stringify([options, init]));
  }
});

test("in a browser, `headers` is called once for a batch", async () => {
  const page = await open();

  const notes = await page.evaluate(() => {
    let calls = 0;
    const get = batchFetch("/batch", { headers: () => ({ "x-note": `${(calls += 1)}` }) });
    return Promise.all([1, 2].map(async () => (await get("/echo/a")).headers.get("x-note")));
  });

  assert.deepEqual(notes, ["1", "1"]);
});

test("an endpoint that has moved is followed", async () => {
  const page = await open();

  await page.evaluate(() => {
    const get = batchFetch("/redirect/307?to=/batch");
    return Promise.all([1, 2].map(async () => (await get("/write/a")).text()));
  });

  assert.deepEqual((await takeLog(api)).slice(-3), ["POST /batch", "wrote a", "wrote a"]);
});

test("`headers` can wait for a write to another origin", { timeout: 20_000 }, async () => {
  const page = await open();

  const token = await page.evaluate(async (second) => {
    const get = batchFetch("/batch", { headers: async () => ({ authorization: await refresh }) });
    const save = get("/echo/save", { method: "POST" });
    const refresh = get(`${second}/echo/token`, { method: "POST", body: "fresh" }).then((response) => response.text());
    return (await save).headers.get("x-authorization");
  }, second);

  assert.equal(token, "fresh");
});

test("`Request` objects with bodies are batched although the page then computes", async () => {
  const page = await open();

  await page.evaluate(() => {
    const get = batchFetch("/batch");
    const responses = Array.from({ length: 100 }, () => get(new Request("/echo/a", { method: "POST", body: "tea" })));
    for (const end = Date.now() + 100; Date.now() < end; );
    return Promise.all(responses);
  });

  const requests = await takeLog(api);
  assert.ok(requests.length < 20, `${requests}`);
});
