// The same cases through `fetch` and through `batchFetch`, in Chromium and in Node.js.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { fileURLToPath } from "node:url";

import axios from "axios";
import ky from "ky";

import { batchFetch } from "../../../js/batch-fetch.js";
import * as cases from "./cases.mjs";
import { startAll, takeLog } from "./setup.mjs";

/** How many envelopes each case sends, which shows that it did not pass by avoiding batches. */
const ENVELOPES = {
  axiosRefreshesItsToken: [1, 2],
  bodiesAndStatuses: [2],
  kyRefreshesItsToken: [1, 2],
  librariesFollowRedirects: [2],
  missingEndpoint: [1],
  outerChecks: [2],
  redirects: [2],
  rejectedCalls: [1],
  replacingTheGlobal: [1],
  slowCallAndEventStream: [1],
  streamedBody: [0],
  uploadsOverTheLimitOfOneBatch: [1],
  users: [2],
};

let browser, api, second, stop;

before(async () => ({ browser, api, second, stop } = await startAll()));
after(() => stop?.());

function inNode(name, isBatched) {
  const plain = fetch;
  return cases[name]({ api, second, axios, ky, create: isBatched ? batchFetch : () => plain });
}

async function inChromium(name, isBatched) {
  const page = await browser.newPage();
  await page.route("**/node_modules/**", (route) => {
    const file = new URL(`..${new URL(route.request().url()).pathname}`, import.meta.url);
    return route.fulfill({ path: fileURLToPath(file) });
  });
  await page.goto(api);
  const result = await page.evaluate(
    async ({ name, isBatched, ...origins }) => {
      const { batchFetch } = await import("/batch-fetch.js");
      const { default: axios } = await import("/node_modules/axios/dist/esm/axios.js");
      const { default: ky } = await import("/node_modules/ky/distribution/index.js");
      const plain = fetch.bind(globalThis);
      const create = isBatched ? batchFetch : () => plain;
      return (await import("/cases.mjs"))[name]({ ...origins, axios, ky, create });
    },
    { name, isBatched, api, second },
  );
  await page.close();
  return result;
}

for (const run of [inNode, inChromium]) {
  for (const name of Object.keys(cases)) {
    test(`${name}, ${run.name}`, async () => {
      const count = (log, pattern) => log.filter((event) => pattern.test(event)).length;
      await takeLog(api);
      const alone = await run(name, false);
      const aloneLog = await takeLog(api);

      const batched = await run(name, true);

      const log = await takeLog(api);
      assert.deepEqual(batched, alone);
      assert.ok(ENVELOPES[name].includes(count(log, /^POST .*\/(batch|me)$/)), `${log}`);
      assert.equal(count(log, /^redirected$/), count(aloneLog, /^redirected$/));
    });
  }
}
