import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { after, before, test } from "node:test";

import { AzureSASCredential, TableClient } from "@azure/data-tables";
import { BearerToken, BrowserFetch, DefaultParse } from "@pnp/queryable";
import { DefaultHeaders, DefaultInit, spfi } from "@pnp/sp";
import "@pnp/sp/batching.js";
import "@pnp/sp/items/index.js";
import "@pnp/sp/lists/index.js";
import "@pnp/sp/webs/index.js";
import { DynamicsWebApi } from "dynamics-web-api";

let server, base;
before(async () => {
  server = spawn(`${process.env.EXAMPLES}/interop_vendors`);
  base = String((await once(server.stdout, "data"))[0]).trim();
});
after(() => server.kill());

function sharePoint() {
  const behaviours = [DefaultInit(), DefaultHeaders(), BrowserFetch(), DefaultParse(), BearerToken("dummy")];
  const [batched, execute] = spfi(`${base}/sites/s`).using(...behaviours).batched();
  return { items: (title) => batched.web.lists.getByTitle(title).items, execute };
}

test("@pnp/sp pairs each answer with its call, also after a failure", async () => {
  const { items, execute } = sharePoint();
  const calls = Promise.allSettled([
    items("a").add({ name: "héllo ☃" }),
    items("missing").add({ name: "lost" }),
    items("a").getById(1).update({ name: "new" }),
    items("a").getById(2)(),
    items("a").getById(3).delete(),
  ]);
  await execute();
  const [added, failed, updated, read, deleted] = await calls;
  assert.deepEqual(added.value.sent, { name: "héllo ☃" });
  assert.equal(failed.reason.status, 404);
  assert.match(read.value.path, /items\(2\)$/);
  assert.deepEqual([updated.status, deleted.status], ["fulfilled", "fulfilled"]);
});

test("@pnp/sp rejects a refused batch", async () => {
  const { items, execute } = sharePoint();
  Promise.allSettled([1, 2, 3, 4, 5, 6].map((id) => items("a").getById(id)()));
  await assert.rejects(execute(), /limit of 5/);
});

const KEY = "00000000-0000-0000-0000-000000000001";

function dataverse() {
  const api = new DynamicsWebApi({ serverUrl: base, dataApi: { version: "9.2" }, onTokenRefresh: async () => "dummy" });
  api.startBatch();
  return api;
}

test("dynamics-web-api reads, writes and binds", async () => {
  const api = dataverse();
  api.create({ collection: "shelves", data: { name: "☃" }, contentId: "1", returnRepresentation: true });
  api.create({ collection: "books", data: { "shelf@odata.bind": "$1" }, returnRepresentation: true });
  api.retrieve({ collection: "books", key: KEY });
  api.deleteRecord({ collection: "books", key: KEY });
  api.deleteRecord({ collection: "shelves", key: KEY });
  const [shelf, book, read, ...deleted] = await api.executeBatch();
  assert.deepEqual(shelf.sent, { name: "☃" });
  assert.deepEqual(book.sent, { "shelf@odata.bind": "/api/data/v9.2/shelves(7)" });
  assert.equal(read.path, `/api/data/v9.2/books(${KEY})`);
  assert.equal(deleted.length, 2);
});

test("dynamics-web-api rejects a failing write, unless it asked to go on", async () => {
  const failing = () => {
    const api = dataverse();
    api.create({ collection: "books", data: { name: "a" } });
    api.deleteRecord({ collection: "missing", key: KEY });
    api.retrieve({ collection: "books", key: KEY });
    return api;
  };
  await assert.rejects(failing().executeBatch(), ([error]) => error.status === 404);
  const [error, read] = await failing().executeBatch({ continueOnError: true });
  assert.deepEqual([error.status, read.path], [404, `/api/data/v9.2/books(${KEY})`]);
});

test("dynamics-web-api rejects a refused batch", async () => {
  const api = dataverse();
  [1, 2, 3, 4, 5, 6].forEach(() => api.retrieve({ collection: "books", key: KEY }));
  await assert.rejects(api.executeBatch(), (error) => /limit of 5/.test(error.message ?? JSON.stringify(error)));
});

/** @param {string[]} keys */
function submit(keys) {
  const options = { allowInsecureConnection: true, retryOptions: { maxRetries: 0 } };
  const client = new TableClient(base, "items", new AzureSASCredential("sig=dummy"), options);
  return client.submitTransaction(keys.map((rowKey) => ["create", { partitionKey: "p", rowKey }]));
}

test("@azure/data-tables writes", async () => {
  const { subResponses } = await submit(["a", "é"]);
  assert.deepEqual(subResponses.map(({ status }) => status), [204, 204]);
});

test("@azure/data-tables rejects a transaction that was rolled back, and a refused one", async () => {
  await assert.rejects(submit(["a", "missing", "b"]), { statusCode: 404, message: "1:no such item" });
  await assert.rejects(submit([..."abcdef"]), { statusCode: 400 });
});
