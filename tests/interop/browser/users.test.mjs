// One `batchFetch` in a Node.js server that has many users.

import assert from "node:assert/strict";
import { AsyncLocalStorage } from "node:async_hooks";
import { after, before, test } from "node:test";

import { batchFetch } from "../../../js/batch-fetch.js";
import { startServers, takeLog } from "./setup.mjs";

let api, recommended, stop;

before(async () => ({ api, recommended, stop } = await startServers()));
after(() => stop?.());

const visitor = new AsyncLocalStorage();
const visitors = Array.from({ length: 50 }, (_, index) => `visitor${index}`);

test("`headers` is called in each caller's context, and any of its values keeps callers apart", async () => {
  for (const name of ["authorization", "x-note"]) {
    const get = batchFetch(`${api}/batch`, { headers: async () => ({ [name]: visitor.getStore() }) });
    const seen = async () => (await get(`${api}/echo/a`)).headers.get(name === "x-note" ? name : "x-authorization");
    await takeLog(api);

    const results = await Promise.all(visitors.map((own) => visitor.run(own, () => Promise.all([seen(), seen()]))));

    assert.deepEqual(results, visitors.map((own) => [own, own]), name);
    assert.deepEqual(await takeLog(api), visitors.map(() => "POST /batch"), name);
  }
});

test("a request that goes alone is sent in its caller's context", async () => {
  const fetch = async () => new Response(visitor.getStore());
  const get = batchFetch(`${api}/batch`, { fetch });
  const send = async (authorization) => (await get(`${api}/a`, { headers: { authorization } })).text();

  const results = await Promise.all(visitors.map((own) => visitor.run(own, send, own)));

  assert.deepEqual(results, visitors);
});

test("the envelope's cookie reaches only callers who brought a token or that cookie", async (t) => {
  const warn = t.mock.method(console, "warn", () => {});
  for (const [own, defaults, isPassedOn] of [
    [{ authorization: "ann" }, {}, true],
    [{ cookie: "lang=en; theme=light" }, {}, true],
    [{ cookie: "lang=theme" }, {}, false],
    [{ cookie: "theme=" }, {}, false],
    [{}, { authorization: "service" }, false],
    [{}, { cookie: "theme=light" }, false],
    [{}, {}, false],
  ]) {
    const get = batchFetch(`${api}/forwarding/batch`, { headers: defaults });
    const send = () => get(`${api}/forwarding/theme`, { method: "POST", headers: own });
    warn.mock.resetCalls();

    const [response] = await Promise.all([send(), send()]);

    const seen = [response.headers.has("set-cookie"), warn.mock.callCount()];
    assert.deepEqual(seen, [isPassedOn, isPassedOn ? 0 : 1], JSON.stringify([own, defaults]));
  }
});

/**
 * Has 200 users make three waves of requests through `get`. Returns what each request got, who each
 * user is at the end, and the rows that were written.
 */
async function playWorkload(get) {
  let seed = 1;
  const random = (limit) => (seed = (seed * 48271) % 2147483647) % limit;
  // Half of the users have a token. The others share a cookie until they log in.
  const users = Array.from({ length: 200 }, (_, id) => (id % 2 ? { id, token: `token${id}` } : { id, cookie: "lang=en" }));
  const send = (user, path, body) =>
    visitor.run(user, async () => {
      const headers = user.cookie ? { cookie: user.cookie } : {};
      const response = await get(`${recommended}${path}`, { method: body ? "POST" : "GET", headers, body });
      const [cookie] = response.headers.getSetCookie();
      return { user, cookie: cookie?.split(";")[0], shown: [response.status, await response.text(), Boolean(cookie)] };
    });
  const actions = [
    (user) => send(user, "/me"),
    (user) => send(user, "/me"),
    (user, id) => send(user, "/rows", `row ${id}`),
    (user) => (user.token ? send(user, "/me") : send(user, `/login/user${user.id}`, "password")),
  ];

  const shown = [];
  // The waves go over the server's limits on batches, and then on calls.
  for (const pool of [200, 200, 1]) {
    const wave = Array.from({ length: 300 }, (_, id) => actions[random(4)](users[random(pool)], shown.length + id));
    for (const result of await Promise.all(wave)) {
      result.user.cookie = result.cookie ?? result.user.cookie;
      shown.push(result.shown);
    }
  }
  const identities = await Promise.all(users.map(async (user) => (await send(user, "/me")).shown));
  const rows = await (await fetch(`${recommended}/written`)).json();
  return { shown, identities, rows: rows.sort() };
}

test("many users get from the recommended server what they get without batching", async (t) => {
  const warn = t.mock.method(console, "warn", () => {});
  const headers = () => (visitor.getStore().token ? { authorization: visitor.getStore().token } : {});
  const alone = await playWorkload((url, init) => fetch(url, { ...init, headers: { ...headers(), ...init.headers } }));

  const batched = await playWorkload(batchFetch(`${recommended}/batch`, { headers }));

  assert.deepEqual(batched, alone);
  assert.ok(alone.rows.length > 50, `${alone.rows.length} rows`);
  assert.match(`${warn.mock.calls.map((call) => call.arguments[0])}`, /batches are made smaller/);
});
