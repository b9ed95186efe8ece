const assert = require("node:assert/strict");
const { spawn } = require("node:child_process");
const { once } = require("node:events");
const { after, before, test } = require("node:test");
const { BatchRequestContent, BatchResponseContent, Client } = require("@microsoft/microsoft-graph-client");
const { OData } = require("@odata/client");

let server, base;
before(async () => {
  server = spawn(`${process.env.EXAMPLES}/interop_server`);
  base = String((await once(server.stdout, "data"))[0]).trim();
});
after(() => server.kill());

test("the Graph client reads answers and failed dependencies", async () => {
  const post = { method: "POST", headers: { "content-type": "application/json" }, body: '{"name":"☃"}' };
  const batch = new BatchRequestContent([
    { id: "1", request: new Request(`${base}/echo/b?x=1`, post) },
    { id: "2", dependsOn: ["1"], request: new Request(`${base}/status/204`, { method: "DELETE" }) },
    { id: "3", dependsOn: ["2"], request: new Request(`${base}/status/404`) },
    { id: "4", dependsOn: ["3"], request: new Request(`${base}/echo/a`) },
  ]);
  const client = Client.init({ baseUrl: base, authProvider: (done) => done(null, "dummy") });
  const answers = new BatchResponseContent(await client.api("/$batch").post(await batch.getContent()));
  const first = await answers.getResponseById("1").json();
  assert.deepEqual([first.uri, first.body, first.text], ["/echo/b?x=1", '{"name":"☃"}', "héllo ☃"]);
  assert.deepEqual(["2", "3", "4"].map((id) => answers.getResponseById(id).status), [204, 404, 424]);
});

// Browsers have this. Without it, the Graph client drops every body that is not JSON.
globalThis.FileReader ??= class extends EventTarget {
  async readAsDataURL(blob) {
    this.result = `data:${blob.type};base64,${Buffer.from(await blob.arrayBuffer()).toString("base64")}`;
    this.dispatchEvent(new Event("load"));
  }
};

test("the Graph client's text upload arrives as text", async () => {
  const put = { method: "PUT", headers: { "content-type": "text/plain" }, body: "héllo ☃" };
  const batch = new BatchRequestContent([{ id: "1", request: new Request(`${base}/echo/a.txt`, put) }]);
  const content = await batch.getContent();
  assert.equal(content.requests[0].body, Buffer.from(put.body).toString("base64"));
  const client = Client.init({ baseUrl: base, authProvider: (done) => done(null, "dummy") });
  const answers = new BatchResponseContent(await client.api("/$batch").post(content));
  assert.equal((await answers.getResponseById("1").json()).body, put.body);
});

for (const method of ["execBatchRequests", "execBatchRequestsJson"]) {
  test(`@odata/client's ${method}`, async () => {
    const client = OData.New4({ serviceEndpoint: `${base}/` });
    const answers = await client[method]([
      client.newBatchRequest({ collection: "echo/a" }),
      client.newBatchRequest({ collection: "echo/b", method: "POST", entity: { name: "☃" } }),
      client.newBatchRequest({ collection: "status/204", method: "DELETE" }),
      client.newBatchRequest({ collection: "status/404" }),
    ]);
    assert.deepEqual(answers.map((answer) => answer.status), [200, 200, 204, 404]);
    assert.deepEqual(JSON.parse((await answers[1].json()).body), { name: "☃" });
  });
}
