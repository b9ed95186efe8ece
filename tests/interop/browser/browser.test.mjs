// batch-fetch.js, the example's page and the manual's facts about browsers, in headless Chromium.

/* global batched, batchFetch, controllers, outcome, outcomes -- these live in the page */

import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { startAll, takeLog } from "./setup.mjs";

let browser, api, second, example, stop;

before(async () => ({ browser, api, second, example, stop } = await startAll()));
after(() => stop?.());

const log = () => takeLog(api);

async function untilLogged(event) {
  while (!(await log()).includes(event)) {
    await sleep(10);
  }
}

/** A page with no cookies. Its `batched` sends to the API's `/batch`. */
async function open(origin = api) {
  const page = await browser.newPage();
  await page.goto(origin);
  await page.evaluate(async (api) => {
    globalThis.api = api;
    globalThis.batchFetch = (await import("/batch-fetch.js")).batchFetch;
    globalThis.batched = batchFetch(`${api}/batch`);
    globalThis.outcome = (promise) =>
      promise.then((response) => response.status, (error) => `${error}`);
  }, api);
  await log();
  return page;
}

test("the example's page loads the same items in 30 requests and in one", async () => {
  const page = await browser.newPage();
  const requests = [];
  page.on("request", (request) => requests.push(new URL(request.url()).pathname));
  await page.goto(example);
  await page.getByText("Loaded.").waitFor();

  assert.deepEqual(await page.locator(".requests").allTextContents(), ["30", "1"]);
  assert.equal(requests.filter((path) => path.startsWith("/items/")).length, 30);
  assert.equal(requests.filter((path) => path === "/batch").length, 1);
  const items = Array.from({ length: 30 }, (_, index) => `Item ${index + 1}`);
  for (const section of ["#alone", "#batched"]) {
    const shown = await page.locator(`${section} li`).allTextContents();
    assert.deepEqual(shown.toSorted(), items.toSorted(), section);
  }
  assert.match(await page.locator("#batched .time").textContent(), /^\d+ ms$/);
});

test("the example's slow item arrives after the others of its batch", async () => {
  const page = await browser.newPage();
  await page.goto(example);
  await page.getByText("Loaded.").waitFor();

  await page.getByLabel("Make item 1 slow").check();
  await page.getByRole("button").click();
  await page.getByText("Loaded.").waitFor();

  assert.equal(await page.locator("#batched .requests").textContent(), "1");
  assert.equal(await page.locator("#batched li").last().textContent(), "Item 1");
});

test("across origins, an envelope has only Authorization of its calls' headers", async () => {
  const page = await open(second);
  const names = await page.evaluate(async () => {
    const headers = { authorization: "dummy", "x-note": "common" };
    const [response] = await Promise.all([1, 2].map(() => batched(`${api}/outer-headers`, { headers })));
    return response.json();
  });
  assert.deepEqual([names.includes("authorization"), names.includes("x-note")], [true, false]);
});

test("a tick's requests are split at 1000, and a later tick has its own batch", async () => {
  const page = await open();
  const lines = await page.evaluate(async () => {
    const get = async (id) => (await batched(`/echo/${id}`)).headers.get("x-line");
    const first = Array.from({ length: 2499 }, (_, id) => get(id));
    await Promise.resolve();
    const lines = await Promise.all([...first, get(2499)]);
    return [...lines, ...(await Promise.all([get(2500), get(2501)]))];
  });
  assert.deepEqual(lines, Array.from({ length: 2502 }, (_, id) => `GET /echo/${id}`));
  assert.deepEqual(await log(), Array(4).fill("POST /batch"));
});

test("a lone request, one for another origin and one that needs the browser go alone", async () => {
  const page = await open();
  const lone = () => batched("/echo/lone", { method: "POST", body: "tea" }).then((r) => r.text());
  assert.equal(await page.evaluate(lone), "tea");
  assert.deepEqual(await log(), ["POST /echo/lone"]);

  const outcomes = await page.evaluate(() =>
    Promise.all([
      batched("/echo/a", { keepalive: true }),
      batched("/echo/b", { integrity: `sha256-${btoa("x".repeat(32))}` }),
      batched("/moved", { redirect: "error" }),
      batched(URL.createObjectURL(new Blob(["tea"]))),
    ].map(outcome)),
  );
  assert.deepEqual(outcomes, [200, "TypeError: Failed to fetch", "TypeError: Failed to fetch", 200]);
  assert.deepEqual((await log()).sort(), ["GET /echo/a", "GET /echo/b", "GET /moved"]);

  const elsewhere = await open(second);
  const own = () => Promise.all([batched("/"), batched("/batch-fetch.js")].map(outcome));
  assert.deepEqual(await elsewhere.evaluate(own), [200, 200]);
  assert.deepEqual(await log(), []);
});

test("a request that is aborted before its batch leaves does not run", async () => {
  const page = await open();
  const outcomes = await page.evaluate(() => {
    const controller = new AbortController();
    const requests = [
      batched("/write/early", { signal: AbortSignal.abort("early") }),
      batched("/write/late", { signal: controller.signal }),
      batched("/write/a"),
      batched("/write/b"),
    ];
    controller.abort("late");
    return Promise.all(requests.map(outcome));
  });
  assert.deepEqual(outcomes, ["early", "late", 200, 200]);
  assert.deepEqual((await log()).sort(), ["POST /batch", "wrote a", "wrote b"]);
});

test("an abort rejects its caller at once, and the last one ends the batch", async () => {
  const page = await open();
  await page.evaluate(() => {
    globalThis.controllers = [new AbortController(), new AbortController()];
    globalThis.outcomes = controllers.map(({ signal }) => outcome(batched("/hang", { signal })));
  });
  await untilLogged("hanging");
  const abort = (index) => {
    controllers[index].abort();
    return outcomes[index];
  };
  assert.match(await page.evaluate(abort, 0), /^AbortError/);
  assert.ok(!(await log()).includes("dropped"));
  assert.match(await page.evaluate(abort, 1), /^AbortError/);
  await untilLogged("dropped");
  await page.close();
});

test("each caller learns why its batch failed", async () => {
  const page = await open();
  const three = (endpoint) => {
    const get = batchFetch(endpoint);
    return Promise.all([1, 2, 3].map((id) => outcome(get(`/small/write/${id}`))));
  };
  const expectEach = async (endpoint, reason) => {
    const outcomes = await page.evaluate(three, endpoint);
    assert.deepEqual(outcomes.map((outcome) => reason.test(outcome)), [true, true, true], `${outcomes}`);
  };
  await expectEach("/reject/502", /^502$/);
  await expectEach("/no-batches", /got 200 \(text\/html.*Log in/);
  await page.context().setOffline(true);
  await expectEach("/batch", /Failed to fetch/);
  assert.ok(!(await log()).some((event) => event.startsWith("wrote")));
});

test("a body that cannot be read fails only its own caller", async () => {
  const page = await open();
  const outcomes = await page.evaluate(() => {
    const body = new ReadableStream({ pull: (controller) => controller.error("unreadable") });
    const broken = new Request("/write/broken", { method: "POST", body, duplex: "half" });
    const post = (path) => batched(path, { method: "POST" });
    return Promise.all([batched(broken), post("/write/a"), post("/write/a")].map(outcome));
  });
  assert.notEqual(outcomes[0], 200);
  assert.deepEqual(outcomes.slice(1), [200, 200]);
  assert.deepEqual(await log(), ["POST /batch", "wrote a", "wrote a"]);
});

test("a log-in's cookie reaches the calls that ask for cookies", async () => {
  for (const origin of [api, second]) {
    const page = await open(origin);
    const answers = await page.evaluate(async () => {
      const me = async (credentials) => {
        const response = await batched(`${api}/me`, { credentials });
        return response.ok ? response.text() : response.status;
      };
      const init = { method: "POST", body: "dummy", credentials: "include" };
      await Promise.all([batched(`${api}/login`, init), batched(`${api}/echo/a`, init)]);
      const modes = ["include", "omit", "same-origin"];
      return Promise.all([...modes, ...modes].map(me));
    });
    const expected = ["dummy", 401, origin === api ? "dummy" : 401];
    assert.deepEqual(answers, [...expected, ...expected]);
    const requests = (await log()).filter((event) => event !== "OPTIONS /batch");
    assert.deepEqual(requests, Array(4).fill("POST /batch"));
  }
});

test("a call has a cookie only if its Path covers the endpoint", async () => {
  const page = await open();
  const seen = await page.evaluate(async () => {
    await fetch("/account/key", { method: "POST" });
    const read = async (get) => (await get("/account/cookies")).text();
    return Promise.all([fetch, batched, batched].map(read));
  });
  assert.deepEqual(seen, ["key=dummy", "", ""]);
});

test("the browser stores a call's cookie only with forward_cookies", async () => {
  for (const [prefix, expected] of [["", ""], ["/forwarding", "theme=dark"]]) {
    const page = await open();
    const stored = await page.evaluate(async (prefix) => {
      const get = batchFetch(`${prefix}/batch`);
      await Promise.all([get(`${prefix}/theme`, { method: "POST" }), get(`${prefix}/echo/a`, { method: "POST" })]);
      return (await fetch("/account/cookies")).text();
    }, prefix);
    assert.equal(stored, expected);
  }
});

test("a call is neither answered from the cache nor stored in it", async () => {
  const page = await open();
  await page.evaluate(async () => {
    await (await fetch("/cacheable")).text();
    await (await fetch("/cacheable")).text();
    const both = () => Promise.all([batched("/echo/a"), batched("/cacheable")]);
    await both();
    await both();
  });
  assert.equal((await log()).filter((event) => event === "read").length, 3);
});

test("a CORS layer's lists of methods and headers do not judge calls", async () => {
  const page = await open(second);
  const [alone, inBatch] = await page.evaluate(async () => {
    const send = async (get) => {
      const response = await get(`${api}/echo/a`, { method: "DELETE", headers: { "x-note": "hi" } });
      return response.headers.get("x-note");
    };
    return Promise.all([outcome(send(fetch)), send(batched), send(batched)]);
  });
  assert.deepEqual([alone, inBatch], ["TypeError: Failed to fetch", "hi"]);
});

test("a form from another origin runs only with allow_any_origin", async () => {
  const page = await open(second);
  const post = (path) => {
    const body = new URLSearchParams({ batch: '[{"method":"DELETE","relative_url":"write/a"}]' });
    return outcome(fetch(`${api}${path}`, { method: "POST", body }));
  };
  assert.equal(await page.evaluate(post, "/batch"), 403);
  assert.deepEqual(await log(), ["POST /batch"]);
  assert.equal(await page.evaluate(post, "/public/batch"), 200);
  assert.deepEqual(await log(), ["POST /public/batch", "wrote a"]);
});
