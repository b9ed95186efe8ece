// Cases that run in browsers and in Node.js. Each gets `api` and `second`, which are two origins,
// `create`, which is `batchFetch` or a stand-in that returns `fetch`, and the libraries.

async function describe(response) {
  const copy = response.clone();
  const names = ["content-type", "x-line", "x-note", "x-type", "x-accept", "x-authorization"];
  const body = new Uint8Array(await response.arrayBuffer());
  return {
    isResponse: response instanceof Response,
    head: [response.url, response.status, response.statusText, response.ok, response.redirected, response.type],
    clone: [copy.url, copy.redirected, copy.clone().url],
    headers: names.map((name) => response.headers.get(name)),
    body: body.length > 2000 ? [body.length, body.reduce((sum, byte) => sum + byte)] : body.join(),
  };
}

const describeAll = (responses) => Promise.all(responses.map((pending) => pending.then(describe, (error) => error.name)));
const everyByte = Uint8Array.from({ length: 256 }, (_, byte) => byte);

export function bodiesAndStatuses({ api, create }) {
  const get = create(`${api}/batch`);
  const form = new FormData();
  form.set("größe", "groß ☕\r\n");
  form.set("file", new Blob([everyByte]), "tasse ☕.bin");
  const quoted = "--b\r\nContent-Type: application/http\r\n\r\nGET /me HTTP/1.1\r\n\r\n--b--";
  return describeAll([
    get(`${api}/echo/thé vert?q=☕ & a#fragment`),
    get(new URL("/echo/a%2Fb?empty=", api), { headers: { "x-note": "caf\xe9 \x80: b" } }),
    get(new Request(`${api}/echo/bytes`, { method: "PUT", body: everyByte })),
    get(`${api}/echo/large`, { method: "PUT", body: new Blob(Array(2048).fill(everyByte)) }),
    get(`${api}/echo/text`, { method: "POST", body: "naïve ☕ 🫖" }),
    get(`${api}/echo/line-ends`, { method: "POST", body: "\r\n\r\n" }),
    get(`${api}/echo/quoted`, { method: "POST", body: quoted }),
    get(`${api}/echo/empty`, { method: "POST" }),
    get(`${api}/echo/params`, { method: "PATCH", body: new URLSearchParams({ a: "é&" }) }),
    get(`${api}/echo/head`, { method: "HEAD" }),
    get(`${api}/upload`, { method: "POST", body: form }),
    get(`${api}/compressed`),
    ...[204, 205, 304, 404, 500].map((code) => get(`${api}/status/${code}`)),
  ]);
}

export function redirects({ api, second, create }) {
  const get = create(`${api}/batch`);
  const headers = { authorization: "dummy" };
  const via = (status, to, init) => get(`${api}/redirect/${status}?${new URLSearchParams({ to })}`, { headers, ...init });
  return describeAll([
    ...[301, 302, 303, 307, 308].flatMap((status) => [
      via(status, "../echo/read"),
      via(status, "/echo/post", { method: "POST", body: "tea" }),
      via(status, "/echo/put", { method: "PUT", body: "tea" }),
    ]),
    via(302, "/moved"),
    via(302, "/echo/thé"),
    via(302, `${second}/echo/elsewhere`),
    via(302, "data:,secret"),
  ]);
}

export function uploadsOverTheLimitOfOneBatch({ api, create }) {
  const get = create(`${api}/batch`);
  const upload = (size) => get(`${api}/echo/upload`, { method: "PUT", body: new Uint8Array(size).fill(1) });
  return describeAll([upload(400_000), upload(400_000), upload(400_000), upload(1_500_000), get(`${api}/echo/a`)]);
}

export function users({ api, create }) {
  const get = create(`${api}/batch`);
  return describeAll(["ann", "bob", "ann", "bob"].map((authorization) => get(`${api}/echo/me`, { headers: { authorization } })));
}

export function outerChecks({ api, create }) {
  const [gateway, csrf] = [create(`${api}/gateway/batch`), create(`${api}/csrf/batch`)];
  return describeAll(
    [1, 2].flatMap(() => [
      gateway(`${api}/gateway/echo/a`, { headers: { authorization: "fresh" } }),
      csrf(`${api}/csrf/echo/a`, { method: "POST", headers: { "x-csrf-token": "dummy" } }),
    ]),
  );
}

export function rejectedCalls({ api, create }) {
  const get = create(`${api}/batch`);
  return describeAll(["unbatched", "echo/a"].map((path) => get(`${api}/${path}`, { method: "POST", body: "tea" })));
}

export function gatewaysThatRejectPosts({ api, create }) {
  const endpoints = ["reject/419", "reject/422", "to-login/here", "to-login/elsewhere", "to-login/kept"];
  const clients = endpoints.map((endpoint) => create(`${api}/${endpoint}`));
  return describeAll(clients.flatMap((get) => [get(`${api}/echo/a`), get(`${api}/echo/b`)]));
}

export function pinnedHeaders({ api, create }) {
  const get = create(`${api}/batch`);
  const seen = async (name) => (await (await get(`${api}/headers`, { headers: { [name]: "ann" } })).json())[name];
  return Promise.all(["x-auth-request-user", "x_real_ip", "x-note", "x-other"].map(seen));
}

export function cacheModesAndReferrers({ api, create }) {
  const get = create(`${api}/batch`);
  const seen = async ([path, init]) => {
    const headers = await (await get(`${api}/${path}`, init)).json();
    return ["cache-control", "pragma", "referer"].map((name) => headers[name] ?? null);
  };
  return Promise.all(
    [
      ...["default", "no-cache", "no-store", "reload"].map((cache) => [`headers?${cache}`, { cache }]),
      ["private"],
      ...["headers", "redirect/302?to=/headers"].flatMap((path) => [
        [path, { referrerPolicy: "no-referrer" }],
        [path, { referrer: `${api}/from` }],
      ]),
    ].map(seen),
  );
}

export function missingEndpoint({ api, create }) {
  const get = create(`${api}/me`);
  return describeAll([1, 2].map(() => get(`${api}/echo/a`, { method: "POST", body: "tea" })));
}

export function streamedBody({ api, create }) {
  const get = create(`${api}/batch`);
  const request = new Request(`${api}/echo/stream`, { method: "POST", body: new Blob(["tea"]).stream(), duplex: "half" });
  return describeAll([get(request), get(`${api}/echo/a`, { method: "POST" })]);
}

export async function slowCallAndEventStream({ api, create }) {
  const get = create(`${api}/batch`);
  const controller = new AbortController();
  const { signal } = controller;
  const hanging = get(`${api}/hang`, { signal }).catch((error) => error.name);
  const events = get(`${api}/events`, { signal, headers: { accept: "text/event-stream" } });
  const fast = await describeAll([get(`${api}/echo/a`), get(`${api}/echo/b`)]);
  const { value } = await (await events).body.getReader().read();
  controller.abort();
  return [fast, new TextDecoder().decode(value), await hanging];
}

export async function replacingTheGlobal({ api, create }) {
  const original = globalThis.fetch;
  globalThis.fetch = create(`${api}/batch`);
  try {
    return await describeAll([fetch(`${api}/echo/a`), fetch(`${api}/echo/b`), fetch(`${api}/echo/c`, { method: "PUT" })]);
  } finally {
    globalThis.fetch = original;
  }
}

export async function axiosRefreshesItsToken({ api, create, axios }) {
  const client = axios.create({ baseURL: `${api}/gateway`, adapter: "fetch", env: { fetch: create(`${api}/gateway/batch`) } });
  let token = "stale";
  client.interceptors.request.use((config) => Object.assign(config, { headers: config.headers.set("authorization", token) }));
  client.interceptors.response.use(undefined, (error) => {
    token = "fresh";
    return error.response?.status === 401 ? client.request(error.config) : Promise.reject(error);
  });
  const responses = await Promise.all([1, 2, 3].map((id) => client.post("/echo/a", { id })));
  return responses.map((response) => [response.status, response.data]);
}

export async function kyRefreshesItsToken({ api, create, ky }) {
  const client = ky.create({
    fetch: create(`${api}/gateway/batch`),
    headers: { authorization: "stale" },
    hooks: {
      afterResponse: [
        (request, _, response) => response.status === 401 ? client(request, { headers: { authorization: "fresh" } }) : response,
      ],
    },
  });
  return Promise.all([1, 2, 3].map((id) => client.post(`${api}/gateway/echo/a`, { json: { id } }).json()));
}

export async function librariesFollowRedirects({ api, create, axios, ky }) {
  const fetch = create(`${api}/batch`);
  const viaKy = await Promise.all([1, 2].map(() => ky(`${api}/moved`, { fetch })));
  const viaAxios = await Promise.all([1, 2].map(() => axios.get(`${api}/moved`, { adapter: "fetch", env: { fetch } })));
  return [...viaKy, ...viaAxios].map((response) => response.headers.get("x-line"));
}
