// batch-fetch.js, the example's page and the manual's facts about browsers, in headless Chromium.

/* global batched, batchFetch, controllers, outcome, outcomes -- these live in the page */

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { after, before, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { chromium } from "playwright-core";

const servers = [];
let browser, api, second, example;

async function start(name) {
  const server = spawn(`${process.env.EXAMPLES}/${name}`, { stdio: ["ignore", "pipe", "inherit"] });
  servers.push(server);
  const [line] = await once(createInterface({ input: server.stdout }), "line");
  return line;
}

before(async () => {
  [api, second] = (await start("interop_browser")).split(" ");
  example = await start("web");
  const executablePath = execFileSync("which", ["chromium"], { encoding: "utf8" }).trim();
  // The browser's own services find no host, so nothing leaves the machine.
  const args = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"];
  browser = await chromium.launch({ executablePath, args });
});

after(async () => {
  await browser?.close();
  servers.forEach((server) => server.kill());
});

/** What the server has seen since the last look. */
const log = async () => (await fetch(`${api}/log`)).json();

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
  assert.deepEqual(await page.locator("#alone li").allTextContents(), items);
  assert.deepEqual(await page.locator("#batched li").allTextContents(), items);
  assert.match(await page.locator("#batched .time").textContent(), /^\d+ ms$/);
});

test("each caller gets what fetch would give it", async () => {
  const page = await open();
  const run = (name) =>
    page.evaluate((name) => {
      const everyByte = Uint8Array.from({ length: 256 }, (_, byte) => byte);
      const form = new FormData();
      form.set("größe", "groß ☕\r\n");
      form.set("file", new Blob([everyByte]), "tasse ☕.bin");
      const quoted = "--b\r\nContent-Type: application/http\r\n\r\nGET /me HTTP/1.1\r\n\r\n--b--";
      const requests = [
        ["/echo/thé vert?q=☕ & a#fragment"],
        [new URL("/echo/a%2Fb?empty=", api), { headers: { "x-note": "caf\xe9 \x80: b" } }],
        [new Request("/echo/bytes", { method: "PUT", body: everyByte })],
        ["/echo/large", { method: "PUT", body: new Blob(Array(4096).fill(everyByte)) }],
        ["/echo/text", { method: "POST", body: "naïve ☕ 🫖" }],
        ["/echo/line-ends", { method: "POST", body: "\r\n\r\n" }],
        ["/echo/quoted", { method: "POST", body: quoted }],
        ["/echo/empty", { method: "POST" }],
        ["/echo/params", { method: "PATCH", body: new URLSearchParams({ a: "é&" }) }],
        ["/echo/head", { method: "HEAD" }],
        ["/upload", { method: "POST", body: form }],
        ...[204, 205, 304, 404, 500].map((code) => [`/status/${code}`]),
      ];
      const describe = async (response) => ({
        real: response instanceof Response,
        head: [response.url, response.status, response.statusText, response.ok],
        headers: ["content-type", "x-line", "x-note", "x-type"].map((h) => response.headers.get(h)),
        body: new Uint8Array(await response.arrayBuffer()).join(),
      });
      return Promise.all(requests.map((request) => globalThis[name](...request).then(describe)));
    }, name);

  const batched = await run("batched");
  assert.deepEqual(await log(), ["POST /batch"]);
  assert.deepEqual(batched, await run("fetch"));
  assert.equal(batched[2].body, [...Array(256).keys()].join());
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
    assert.deepEqual(outcomes.map((outcome) => reason.test(outcome)), [true, true, true], outcomes[0]);
  };
  await expectEach("/small/batch", /got 400 .*TooManyCalls/);
  await expectEach("/nowhere", /got 404/);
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
    return Promise.all([batched(broken), batched("/write/a")].map(outcome));
  });
  assert.notEqual(outcomes[0], 200);
  assert.equal(outcomes[1], 200);
  assert.deepEqual(await log(), ["POST /batch", "wrote a"]);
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
      await Promise.all([get(`${prefix}/theme`, { method: "POST" }), get(`${prefix}/echo/a`)]);
      return (await fetch("/account/cookies")).text();
    }, prefix);
    assert.equal(stored, expected);
  }
});

test("redirects are not followed, and nothing is cached", async () => {
  const page = await open();
  const moved = await page.evaluate(async () => {
    await (await fetch("/cacheable")).text();
    await (await fetch("/cacheable")).text();
    const both = () => Promise.all([batched("/moved"), batched("/cacheable")]);
    await both();
    const [moved] = await both();
    return [moved.status, moved.headers.get("location")];
  });
  assert.deepEqual(moved, [303, "/echo/here"]);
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
