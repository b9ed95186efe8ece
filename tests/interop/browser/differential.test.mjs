// The same cases through `fetch` and through `batchFetch`, in Chromium, Firefox and Node.js.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";

import axios from "axios";
import ky from "ky";

import { batchFetch } from "../../../js/batch-fetch.js";
import * as cases from "./cases.mjs";
import { serveModules, startAll, startFirefox, takeLog } from "./setup.mjs";

/** How many envelopes each case sends, which shows that it did not pass by avoiding batches. */
const ENVELOPES = {
  axiosRefreshesItsToken: [1, 2],
  bodiesAndStatuses: [2],
  cacheModesAndReferrers: [3],
  gatewaysThatRejectPosts: [0],
  kyRefreshesItsToken: [1, 2],
  librariesFollowRedirects: [2],
  missingEndpoint: [1],
  outerChecks: [2],
  pinnedHeaders: [1],
  redirects: [2],
  rejectedCalls: [1],
  replacingTheGlobal: [1],
  slowCallAndEventStream: [1],
  streamedBody: [0],
  uploadsOverTheLimitOfOneBatch: [1],
  users: [2],
};

/** Firefox reads the body of each `Request` in a task of its own, and sends a stream as text. */
const IN_FIREFOX = { axiosRefreshesItsToken: [0, 1, 2], kyRefreshesItsToken: [0, 1, 2], streamedBody: [0, 1] };

let browser, firefox, modules, api, second, stop;

before(async () => {
  ({ browser, api, second, stop } = await startAll());
  [firefox, modules] = await Promise.all([startFirefox(), serveModules()]);
});
after(() => Promise.all([stop?.(), firefox?.close()]));

function inNode(name, isBatched) {
  const plain = fetch;
  return cases[name]({ api, second, axios, ky, create: isBatched ? batchFetch : () => plain });
}

const inChromium = (name, isBatched) => inPage(browser, name, isBatched);
const inFirefox = (name, isBatched) => inPage(firefox, name, isBatched);

async function inPage(browser, name, isBatched) {
  const page = await browser.newPage();
  await page.goto(api);
  const result = await page.evaluate(
    async ({ name, isBatched, modules, ...origins }) => {
      const { batchFetch } = await import("/batch-fetch.js");
      const { default: axios } = await import(`${modules}/axios/dist/esm/axios.js`);
      const { default: ky } = await import(`${modules}/ky/distribution/index.js`);
      const plain = fetch.bind(globalThis);
      const create = isBatched ? batchFetch : () => plain;
      return (await import("/cases.mjs"))[name]({ ...origins, axios, ky, create });
    },
    { name, isBatched, modules, api, second },
  );
  await page.close();
  return result;
}

for (const run of [inNode, inChromium, inFirefox]) {
  for (const name of Object.keys(cases)) {
    test(`${name}, ${run.name}`, async () => {
      const count = (log, pattern) => log.filter((event) => pattern.test(event)).length;
      await takeLog(api);
      const alone = await run(name, false);
      const aloneLog = await takeLog(api);

      const batched = await run(name, true);

      const log = await takeLog(api);
      assert.deepEqual(batched, alone);
      const envelopes = (run === inFirefox && IN_FIREFOX[name]) || ENVELOPES[name];
      assert.ok(envelopes.includes(count(log, /^POST .*\/(batch|me)$/)), `${log}`);
      assert.equal(count(log, /^redirected$/), count(aloneLog, /^redirected$/));
    });
  }
}
