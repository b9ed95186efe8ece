// A JSON batch endpoint over Fastify's `inject`, for comparison. It ends itself after three minutes.
const app = require("fastify")();

app.get("/item/:id", async (request) => ({ id: Number(request.params.id), name: "item" }));
app.post("/batch", (request) => {
  const { host, authorization, "user-agent": agent } = request.headers;
  const headers = { host, authorization, "user-agent": agent };
  return Promise.all(request.body.map(async (call) => {
    const answer = await app.inject({ method: call.method, url: call.relative_url, headers });
    return { code: answer.statusCode, headers: answer.headers, body: answer.body };
  }));
});
app.listen({ host: "127.0.0.1", port: 0 }).then(console.log);
setTimeout(process.exit, 180_000);
