// A `fetch` that sends concurrent requests as one multipart batch. It has no dependencies, and is
// one file so that it can be copied into a project.
//
// The request that carries a batch is its "envelope". A request in it is a "call", and the part of
// the response that belongs to a call is its "slot".

/**
 * @typedef {object} BatchFetchOptions
 * @property {HeadersInit | (() => HeadersInit | Promise<HeadersInit>)} [headers] Default headers
 *   for each request to the endpoint's origin. A request's own value wins. Outside a browser, a
 *   function is called for each request, in its caller's context.
 * @property {boolean} [readsOnly] Whether only GET and HEAD requests are batched. The default is
 *   false.
 * @property {(request: Request) => boolean} [exclude] Returns true for a request that must go alone.
 * @property {number} [maxCalls] The most calls in one batch. The default is 1000.
 * @property {number} [maxBytes] The largest body of an envelope. The default is 1,000,000.
 * @property {number} [waitMs] How long a batch waits for more requests. The default is 0.
 * @property {typeof fetch} [fetch] The function that sends requests. The default is the global
 *   `fetch` as it is when `batchFetch` is called.
 */

/** After these statuses for an envelope, none of its calls has run. */
const NOTHING_RAN = [401, 403, 404, 405, 413, 415];
/** How long a server that has no endpoint is not sent another batch. */
const PAUSE_MS = 60_000;
/** How long a `Request`'s body that may be a stream is read, before the request goes alone. */
const BODY_WAIT_MS = 50;
const REDIRECTS = [301, 302, 303, 307, 308];
const STATUSES_WITHOUT_BODY = [204, 205, 304];
/** The name that `DecompressionStream` has for each content coding. */
const CODINGS = new Map([["br", "brotli"], ["deflate", "deflate"], ["gzip", "gzip"], ["x-gzip", "gzip"], ["zstd", "zstd"]]);
const CREDENTIALS = ["authorization", "cookie"];

// The next two lists are the server's. A trailing `*` makes an entry a prefix.

/** The headers that a call can only inherit from its envelope. */
const PINNED = [
  "cf-*", "client-cert*", "client-ip", "cloudfront-*", "fastly-client-ip", "fly-client-ip", "forwarded*",
  "host", "origin", "remote-*", "sec-*", "ssl-client-*", "tailscale-*", "true-client-ip", "via",
  "x-amzn-mtls-*", "x-amzn-oidc-*", "x-appengine-*", "x-arr-clientcert", "x-auth-request-*",
  "x-authenticated-*", "x-azure-clientip", "x-azure-socketip", "x-client-cert*", "x-client-ip",
  "x-cluster-client-ip", "x-envoy-*", "x-forwarded*", "x-goog-authenticated-user-*", "x-goog-iap-*", "x-host",
  "x-ms-client-principal*", "x-original-*", "x-originating-ip", "x-real-ip", "x-remote-*", "x-rewrite-url",
  "x-ssl-*", "x-webauth-*",
];
/** The headers of an envelope that its calls do not inherit. */
const NOT_INHERITED = [
  "content-*", "digest", "idempotency-key", "isolation", "odata-isolation", "repeatability-request-id",
  "repr-digest", "x-http-method", "x-http-method-override", "x-idempotency-key", "x-method-override",
];
/** The headers that need a connection of their own. */
const OF_CONNECTION = ["expect", "proxy-*", "transfer-encoding", "upgrade"];
/** Further headers about one call's conditions or response, or that change how a batch is served. */
const OF_ONE_CALL = [
  "accept*", "cache-control", "if-*", "odata-*", "pragma", "prefer", "range", "repeatability-*", "want-*",
];

/** The members of `RequestInit` that a `Request` keeps. */
const STANDARD_OPTIONS = [
  "body", "cache", "credentials", "duplex", "headers", "integrity", "keepalive", "method", "mode", "priority",
  "redirect", "referrer", "referrerPolicy", "signal", "window",
];
/** The options with which Node.js, Bun and Deno choose how a request connects. */
const CONNECTION_OPTIONS = ["agent", "client", "dispatcher", "proxy", "tls", "unix"];

/**
 * The globals of the engines that are not browsers.
 *
 * @type {{ process?: { versions?: { node?: string }, getBuiltinModule?: (name: string) => any }, Deno?: unknown }}
 */
const engine = /** @type {object} */ (globalThis);

/**
 * Returns a function that works like `fetch`, and sends concurrent requests as one batch.
 *
 * @param {string | URL} endpoint The server's batch endpoint, such as `/batch`.
 * @param {BatchFetchOptions} [options]
 * @returns {typeof fetch}
 */
export function batchFetch(endpoint, options = {}) {
  const batcher = new Batcher(endpoint, options);
  return (input, init) => batcher.fetch(input, init);
}

/** Collects requests, and sends them in batches or alone. */
class Batcher {
  /**
   * The batches that are filling, by the key of their calls.
   *
   * @type {Map<string | Call, { calls: Call[], size: number }>}
   */
  #filling = new Map();
  /**
   * The functions that cancel the flushes which have been scheduled.
   *
   * @type {(() => void)[]}
   */
  #scheduled = [];
  #pausedUntil = 0;
  /** Whether the endpoint is known to redirect to another that serves batches. */
  #hasEndpointMoved = false;
  /** @type {Set<string>} */
  #warnedAbout = new Set();

  /**
   * @param {string | URL} endpoint
   * @param {BatchFetchOptions} options
   */
  constructor(endpoint, options) {
    /** A request with the engine's default for each option. */
    this.plain = new Request(endpoint);
    // React Native's `URL` cannot tell an origin.
    this.origin = /^\w+:\/\/[^/?#]+/.exec(this.plain.url)?.[0];
    this.options = options;
    this.maxCalls = options.maxCalls ?? 1000;
    this.maxBytes = options.maxBytes ?? 1_000_000;
    if (!(this.maxCalls >= 1 && this.maxBytes >= 1)) {
      throw new RangeError("batchFetch: `maxCalls` and `maxBytes` must be at least 1");
    }
    // The global is read now, because the result of `batchFetch` may be about to replace it.
    this.send = (options.fetch ?? globalThis.fetch).bind(globalThis);
    this.isSupported = "body" in Response.prototype && Boolean(this.plain.signal?.throwIfAborted);
    // A browser has one user. A server may have one for each request, also if it imitates a page.
    this.isInBrowser = !engine.process?.versions?.node && !engine.Deno && "location" in globalThis;
    watchPage();
  }

  /**
   * @param {RequestInfo | URL} input
   * @param {RequestInit} [init]
   * @returns {Promise<Response>}
   */
  async fetch(input, init) {
    if (!this.isSupported) {
      this.#warnOnce("engine", "this `fetch` has no response streams or standard signals, so requests go alone");
      return this.#passOn(input, init);
    }
    if (choosesConnection(input, init)) {
      return this.#passOn(input, init);
    }
    const call = new Call(input, init);
    call.request.signal.throwIfAborted();
    this.#admit(call, init?.body ?? (input instanceof Request ? input : undefined)).catch((error) => call.fail(error));
    // The last step runs here, so that a request which goes alone is sent in its caller's context.
    const respond = await call.outcome;
    return respond();
  }

  /**
   * Sends a request with its caller's own arguments, and only adds the default headers.
   *
   * @param {RequestInfo | URL} input
   * @param {RequestInit} [init]
   */
  async #passOn(input, init) {
    const { url } = input instanceof Request ? input : new Request(input);
    if (!this.options.headers || !this.#isAtOrigin(url)) {
      return this.send(input, init);
    }
    const headers = headersOf(input, init);
    const body = init?.body;
    const hasTypedBody = body instanceof FormData || body instanceof URLSearchParams || body instanceof Blob;
    (await this.#defaultHeaders()).forEach((value, name) => {
      if (!headers.has(name) && !(name === "content-type" && hasTypedBody)) {
        headers.set(name, value);
      }
    });
    return this.send(input, { ...(input instanceof Request && referrerOf(input)), ...init, headers });
  }

  /**
   * Queues a call as soon as it is ready, so that it waits for no other call's body or headers.
   *
   * @param {Call} call
   * @param {BodyInit | Request} [body] The body that the caller gave, or the `Request` that may have one.
   */
  async #admit(call, body) {
    const reading = this.#canBatch(call) ? readBody(call.request, body, this.maxBytes) : undefined;
    const needsDefaults = !this.isInBrowser && this.#isAtOrigin(call.request.url);
    const [bytes, defaults] = await Promise.all([reading, needsDefaults ? this.#defaultHeaders() : undefined]);
    call.defaults = defaults;
    call.body = bytes;
    this.#enqueue(call);
  }

  /** @param {Call} call */
  #canBatch({ request, isRead }) {
    const headers = [...request.headers];
    /** @type {(keyof Request)[]} */
    const options = ["integrity", "keepalive", "mode", "redirect"];
    return (
      (isRead || !this.options.readsOnly) &&
      Date.now() >= this.#pausedUntil &&
      this.#isAtOrigin(request.url) &&
      new URL(request.url).pathname !== this.#path &&
      options.every((name) => request[name] === this.plain[name]) &&
      // These modes read or refresh the cache, which a call cannot do.
      !["force-cache", "reload"].includes(request.cache) &&
      !/text\/event-stream/i.test(request.headers.get("accept") ?? "") &&
      !headers.some(([name]) => isListed(PINNED, name) || isListed(OF_CONNECTION, name)) &&
      // The server would take a backslash and an `n` for a mistyped line end.
      !`${request.url} ${headers}`.includes("\\n") &&
      !this.options.exclude?.(request)
    );
  }

  get #path() {
    return new URL(this.plain.url).pathname;
  }

  /** @param {string} url */
  #isAtOrigin(url) {
    return url.startsWith(`${this.origin}/`);
  }

  /** Returns the current value of the option `headers`. */
  async #defaultHeaders() {
    const { headers } = this.options;
    return new Headers(typeof headers === "function" ? await headers() : headers);
  }

  /** @param {Call} call */
  #enqueue(call) {
    const size = call.size();
    const mustGoAlone = size >= this.maxBytes;
    // A write to this server that goes alone still keeps its place behind the writes that are queued.
    const hasWriteBefore = () => [...this.#filling.values()].some(({ calls }) => !calls[0].isRead);
    if (mustGoAlone && (call.isRead || !this.#isAtOrigin(call.request.url) || !hasWriteBefore())) {
      return this.#goAlone(call);
    }
    const key = mustGoAlone ? call : call.key();
    if ((this.#filling.get(key)?.size ?? 0) + size > this.maxBytes) {
      this.#flush([key]);
    }
    const batch = this.#filling.get(key) ?? { calls: [], size: 0 };
    this.#filling.set(key, batch);
    batch.calls.push(call);
    batch.size += size;
    if (batch.calls.length >= this.maxCalls) {
      return this.#flush([key]);
    }
    // A test that resets its fake timers loses them, so each call that needs a timer has its own.
    const waitMs = this.options.waitMs ?? 0;
    if (this.#scheduled.length === 0 || needsTimer(waitMs)) {
      this.#scheduled.push(schedule(() => this.#flush([...this.#filling.keys()]), waitMs));
    }
  }

  /**
   * Sends the batches that have these keys. Writes go first, so that a read is likely to see them.
   *
   * @param {(string | Call)[]} keys
   */
  #flush(keys) {
    const batches = keys.map((key) => this.#filling.get(key)?.calls ?? []).filter((calls) => calls.length > 0);
    keys.forEach((key) => this.#filling.delete(key));
    if (this.#filling.size === 0) {
      this.#scheduled.splice(0).forEach((cancel) => cancel());
    }
    batches.sort(([first], [second]) => Number(first.isRead) - Number(second.isRead));
    this.#dispatch(batches).catch((error) => failAll(batches.flat(), error));
  }

  /** @param {Call[][]} batches */
  async #dispatch(batches) {
    const needsDefaults = this.isInBrowser && batches.length > 0;
    const shared = needsDefaults ? await this.#defaultHeaders() : undefined;
    for (const batch of batches) {
      const calls = batch.filter((call) => !call.isSettled);
      calls.forEach((call) => (call.defaults ??= shared));
      if (calls.length === 1) {
        this.#goAlone(calls[0]);
      } else if (calls.length > 1) {
        // A lone request is sent one microtask from now. This keeps the order of both kinds.
        Promise.resolve(calls)
          .then((calls) => this.#sendBatch(calls))
          .catch((error) => failAll(calls, error));
      }
    }
  }

  /** @param {Call} call */
  #goAlone(call) {
    call.settle(() => this.#sendAlone(call, call.request));
  }

  /**
   * @param {Call} call
   * @param {Request} request The call's request, or the one that follows its redirect.
   */
  async #sendAlone(call, request) {
    if (this.options.headers && this.#isAtOrigin(request.url)) {
      call.addDefaults(request.headers, call.defaults ?? (await this.#defaultHeaders()));
    }
    return call.otherOptions ? this.send(request, { ...referrerOf(request), ...call.otherOptions }) : this.send(request);
  }

  /** @param {Call[]} calls */
  async #sendBatch(calls) {
    const envelope = await this.#sendEnvelope(calls);
    if (!envelope) {
      return this.#fallBack(calls, "is redirected");
    }
    const cookies = this.#cookiesForCallers(calls, envelope);
    const boundary = boundaryOf(envelope);
    if (!boundary || !envelope.body) {
      return this.#handleRejection(calls, envelope, cookies);
    }
    const parts = readParts(envelope.body, boundary);
    // Only a successful envelope may complete a caller before its end.
    for await (const part of envelope.ok ? parts : await collect(parts)) {
      const call = calls[part.id];
      call?.settle(() => this.#useSlot(call, parseSlot(part.content), envelope, cookies));
    }
    failAll(calls, new TypeError("The batch has no slot for this request, which may have run"));
  }

  /**
   * Returns the envelope's response, or `undefined` if a batch of reads is redirected to a page that
   * cannot be read.
   *
   * A redirect to another site's login page looks like a network error, after which no request may be
   * sent again. So reads first find out whether there is a redirect.
   *
   * @param {Call[]} calls
   */
  async #sendEnvelope(calls) {
    const signal = whenAbandoned(calls);
    const send = (/** @type {RequestRedirect} */ redirect) =>
      this.send(createEnvelope(this.plain.url, calls, { redirect, signal }));
    if (!calls[0].isRead || this.#hasEndpointMoved) {
      return send("follow");
    }
    const response = await send("manual");
    if (boundaryOf(response) || (response.type !== "opaqueredirect" && !REDIRECTS.includes(response.status))) {
      return response;
    }
    response.body?.cancel().catch(() => {});
    const followed = await send("follow").catch(() => undefined);
    this.#hasEndpointMoved = Boolean(followed && boundaryOf(followed));
    return followed;
  }

  /**
   * Completes the callers of an envelope whose response is not a batch's.
   *
   * @param {Call[]} calls
   * @param {Response} envelope
   * @param {string[]} cookies
   */
  async #handleRejection(calls, envelope, cookies) {
    const { status, statusText } = envelope;
    const mayResendReads = calls[0].isRead && status !== 408 && status !== 429;
    if (status === 404 || status === 405) {
      this.#pausedUntil = Date.now() + PAUSE_MS;
    }
    if (NOTHING_RAN.includes(status) || (mayResendReads && envelope.redirected)) {
      envelope.body?.cancel().catch(() => {});
      return this.#fallBack(calls, envelope.redirected ? "is redirected" : `answered ${status}`);
    }

    const body = await envelope.blob();
    const text = await body.slice(0, 500).text();
    if (status === 400 && text.includes('"TooManyCalls"')) {
      this.maxCalls = Math.min(this.maxCalls, Math.floor(calls.length / 2));
      this.#warnOnce("calls", "the server accepts fewer calls than `maxCalls`, so batches are made smaller");
      calls.filter((call) => !call.isSettled).forEach((call) => this.#enqueue(call));
    } else if (status === 503 && text.includes('"TooManyBatches"')) {
      this.#fallBack(calls, "has too many batches");
    } else if (mayResendReads && status >= 300 && status < 500) {
      this.#fallBack(calls, `answered ${status}`);
    } else if (status >= 400) {
      const headers = new Headers([...envelope.headers].filter(([name]) => name !== "set-cookie"));
      const slot = new Slot(status, statusText, headers, body);
      calls.forEach((call) => call.settle(async () => slot.toResponse(call.request, envelope, cookies)));
    } else {
      const type = envelope.headers.get("content-type") ?? "no Content-Type";
      throw new TypeError(`The batch to ${this.#path} got ${status} (${type}): ${text}`);
    }
  }

  /**
   * @param {Call[]} calls
   * @param {string} reason What the endpoint did.
   */
  #fallBack(calls, reason) {
    if (calls.some((call) => !call.isSettled)) {
      this.#warnOnce("fallback", `${this.#path} ${reason}, so requests go alone`);
    }
    calls.forEach((call) => this.#goAlone(call));
  }

  /**
   * Returns the response for a call's caller.
   *
   * @param {Call} call
   * @param {Slot} slot
   * @param {Response} envelope
   * @param {string[]} cookies
   */
  async #useSlot(call, slot, envelope, cookies) {
    if ([403, 404].includes(slot.status) && slot.headers.get("batch-rejected") === "1") {
      const { pathname } = new URL(call.request.url);
      this.#warnOnce("rejected", `the server does not take ${pathname} in a batch, so it goes alone`);
      return this.#sendAlone(call, call.request);
    }
    const location = slot.headers.get("location");
    if (REDIRECTS.includes(slot.status) && location !== null) {
      // Middleware outside the batch layer puts its policy on the envelope's response.
      const policy = slot.headers.get("referrer-policy") ?? envelope.headers.get("referrer-policy");
      const next = call.redirect(slot.status, location, policy ?? "");
      const response = await this.#sendAlone(call, next);
      const type = this.#isAtOrigin(next.url) ? response.type : "cors";
      return withProperties(response, { redirected: true, type });
    }
    await slot.decompress();
    call.request.signal.throwIfAborted();
    return slot.toResponse(call.request, envelope, cookies);
  }

  /**
   * Returns those cookies of the envelope's response that its callers may have. A browser stores
   * them itself and does not show them.
   *
   * Equal credentials do not prove one user, because two visitors can both send `Cookie: lang=en`.
   * It takes a token that the callers brought themselves, or the very cookie that is being replaced.
   *
   * @param {Call[]} calls
   * @param {Response} envelope
   */
  #cookiesForCallers(calls, envelope) {
    const cookies = envelope.headers.getSetCookie?.() ?? [];
    const allHaveToken = calls.every(({ request }) => request.headers.get("authorization"));
    const owned = cookies.filter((cookie) => allHaveToken || calls.every((call) => call.sendsCookie(cookie)));
    if (owned.length < cookies.length) {
      this.#warnOnce("cookie", "a Set-Cookie was dropped, because its owner is unknown: `exclude` the login");
    }
    return owned;
  }

  /**
   * @param {string} subject
   * @param {string} message
   */
  #warnOnce(subject, message) {
    if (!this.#warnedAbout.has(subject)) {
      this.#warnedAbout.add(subject);
      console.warn(`batchFetch: ${message}`);
    }
  }
}

/** A request that may become a call, and its caller's wait for the result. */
class Call {
  isSettled = false;
  /**
   * The request's body. It is `undefined` if the request has to go alone.
   *
   * @type {Uint8Array<ArrayBuffer> | undefined}
   */
  body;
  /**
   * The value of the option `headers` for this request, once that is known.
   *
   * @type {Headers | undefined}
   */
  defaults;
  /** Is told when the call is settled. */
  onSettled = () => {};
  /** @type {(respond: () => Promise<Response>) => void} */
  #resolve = () => {};

  /**
   * @param {RequestInfo | URL} input
   * @param {RequestInit} [init]
   */
  constructor(input, init) {
    const request = new Request(input, init);
    this.request = request;
    // With a method override, a GET may be a write.
    const hasOverride = [...request.headers.keys()].some((name) => /^x-(http-)?method/.test(name));
    this.isRead = (request.method === "GET" || request.method === "HEAD") && !hasOverride;
    /** Whether its `Content-Type` is only the one that any string gets. */
    this.hasImpliedType = typeof init?.body === "string" && !headersOf(input, init).has("content-type");
    const others = Object.entries(init ?? {}).filter(([name]) => !STANDARD_OPTIONS.includes(name));
    /** The options of libraries and engines, which the request keeps if it goes alone. */
    this.otherOptions = others.length > 0 ? Object.fromEntries(others) : undefined;
    /**
     * Gives the function that makes the caller's response. An abort rejects it at once.
     *
     * @type {Promise<() => Promise<Response>>}
     */
    this.outcome = new Promise((resolve) => (this.#resolve = resolve));
    request.signal.addEventListener("abort", () => this.fail(request.signal.reason));
  }

  /**
   * Gives the caller the result of `respond`, unless it has a result already.
   *
   * @param {() => Promise<Response>} respond
   */
  settle(respond) {
    if (!this.isSettled) {
      this.isSettled = true;
      this.#resolve(respond);
      this.onSettled();
    }
  }

  /** @param {unknown} error */
  fail(error) {
    this.settle(() => Promise.reject(error));
  }

  /** Calls share a batch only if their keys are equal. */
  key() {
    const { headers, credentials, referrer, referrerPolicy } = this.request;
    const user = CREDENTIALS.map((name) => headers.get(name) ?? this.defaults?.get(name));
    return JSON.stringify([this.isRead, credentials, referrer, referrerPolicy, user, [...(this.defaults ?? [])]]);
  }

  /** Returns about how many bytes it takes in an envelope, which is infinite if it has to go alone. */
  size() {
    // The delimiters and the part's own headers take less than 200 bytes.
    return this.body ? 200 + this.head().length + this.body.length : Infinity;
  }

  /**
   * @param {Headers} headers
   * @param {Iterable<[string, string]>} defaults
   */
  addDefaults(headers, defaults) {
    for (const [name, value] of defaults) {
      if (!headers.has(name) || (name === "content-type" && this.hasImpliedType)) {
        headers.set(name, value);
      }
    }
  }

  /** Returns the request line and the headers. The call inherits most defaults from its envelope. */
  head() {
    const { method, url, cache } = this.request;
    const headers = new Headers(this.request.headers);
    const defaults = [...(this.defaults ?? [])];
    this.addDefaults(headers, defaults.filter(([name]) => isOnlyForCall(name)));

    // These are the headers that `fetch` would add.
    this.addDefaults(headers, [["accept", "*/*"]]);
    if (cache === "no-cache") {
      this.addDefaults(headers, [["cache-control", "max-age=0"]]);
    } else if (cache === "no-store") {
      this.addDefaults(headers, [["cache-control", "no-cache"], ["pragma", "no-cache"]]);
    }
    if (this.body?.length) {
      headers.set("content-length", `${this.body.length}`);
    }

    // `Request` has escaped the URL and rejected line ends in headers, so neither can leave its line.
    const { pathname, search } = new URL(url);
    const lines = Array.from(headers, ([name, value]) => `${name}: ${value}\r\n`);
    return `${method} ${pathname}${search} HTTP/1.1\r\n${lines.join("")}\r\n`;
  }

  /**
   * Returns whether the caller has sent a cookie with the name that `setCookie` has.
   *
   * @param {string} setCookie
   */
  sendsCookie(setCookie) {
    const name = (/** @type {string} */ cookie) => cookie.split("=", 1)[0].trim();
    const own = this.request.headers.get("cookie")?.split(";") ?? [];
    // A logout may leave an empty cookie, which is then the same for everybody.
    return own.some((cookie) => name(cookie) === name(setCookie) && /=./.test(cookie.trim()));
  }

  /**
   * Returns the request that `fetch` would make after this redirect.
   *
   * @param {number} status
   * @param {string} location
   * @param {string} policies The redirect's `Referrer-Policy`, whose last known value applies.
   */
  redirect(status, location, policies) {
    const { request } = this;
    const escaped = location.replace(/[\x80-\xff]/g, (char) => `%${char.charCodeAt(0).toString(16).toUpperCase()}`);
    const url = new URL(escaped, request.url);
    if (!["http:", "https:"].includes(url.protocol)) {
      throw new TypeError(`A redirect to a ${url.protocol} URL is not followed`);
    }
    const headers = new Headers(request.headers);
    const becomesGet = status === 303 ? !this.isRead : status <= 302 && request.method === "POST";
    if (becomesGet) {
      ["encoding", "language", "length", "location", "type"].forEach((name) => headers.delete(`content-${name}`));
    }
    if (url.origin !== new URL(request.url).origin) {
      CREDENTIALS.forEach((name) => headers.delete(name));
    }
    const known = /^(no-referrer(-when-downgrade)?|(strict-)?origin(-when-cross-origin)?|same-origin|unsafe-url)$/;
    const policy = policies.split(/\s*,\s*/).filter((policy) => known.test(policy)).pop();
    const referrerPolicy = /** @type {ReferrerPolicy | undefined} */ (policy) ?? request.referrerPolicy;
    const { credentials, cache, referrer, signal } = request;
    const method = becomesGet ? "GET" : request.method;
    const body = becomesGet || !this.body?.length ? null : new Blob([this.body]);
    return new Request(url, { method, headers, body, credentials, cache, referrer, referrerPolicy, signal });
  }
}

/**
 * @param {Call[]} calls
 * @param {unknown} error
 */
function failAll(calls, error) {
  calls.forEach((call) => call.fail(error));
}

/**
 * Returns whether `name` is in a list of header names. Like the server, it reads any separator as a
 * dash.
 *
 * @param {string[]} list
 * @param {string} name
 */
function isListed(list, name) {
  const dashed = name.replace(/[^a-z0-9]/g, "-");
  return list.some((entry) => (entry.endsWith("*") ? dashed.startsWith(entry.slice(0, -1)) : dashed === entry));
}

/**
 * Returns whether a header belongs in a call, because on an envelope it would mean something else.
 *
 * @param {string} name
 */
function isOnlyForCall(name) {
  return isListed(NOT_INHERITED, name) || isListed(OF_ONE_CALL, name);
}

/**
 * Returns a copy of the headers that a caller has given.
 *
 * @param {RequestInfo | URL} input
 * @param {RequestInit} [init]
 */
function headersOf(input, init) {
  return new Headers(init?.headers ?? (input instanceof Request ? input.headers : undefined));
}

/**
 * Returns those of a request's options for its referrer that are set. `fetch` resets them if it is given
 * any other option.
 *
 * @param {Request} request
 * @returns {RequestInit}
 */
function referrerOf({ referrer, referrerPolicy }) {
  return { ...(referrer !== "about:client" && { referrer }), ...(referrerPolicy && { referrerPolicy }) };
}

/**
 * Returns whether a request has a proxy or other settings for its connection, or turns off Bun's
 * decompression.
 *
 * @param {RequestInfo | URL} input
 * @param {RequestInit} [init]
 */
function choosesConnection(input, init) {
  if (CONNECTION_OPTIONS.some((name) => init && Reflect.get(init, name)) || Object(init).decompress === false) {
    return true;
  }
  // A `Request` keeps them under symbols in Deno, and in Node.js before version 24.
  const symbols = input instanceof Request ? Object.getOwnPropertySymbols(input) : [];
  return symbols.some((symbol) => {
    const value = Reflect.get(Object(input), symbol);
    return symbol.description === "dispatcher" ? Boolean(value) : typeof value?.clientRid === "number";
  });
}

/**
 * Returns a copy of a request's body, or `undefined` if the request has to go alone.
 *
 * A string or a buffer is copied at once, so that it can be sent while a page closes. A `Blob` or a
 * `FormData` may take long to read, and a stream may never end, so those go alone.
 *
 * @param {Request} request
 * @param {BodyInit | Request | undefined} body
 * @param {number} maxBytes
 */
function readBody(request, body, maxBytes) {
  if (typeof body === "string" || body instanceof URLSearchParams) {
    const text = `${body}`;
    return text.length < maxBytes ? new TextEncoder().encode(text) : undefined;
  }
  if (body instanceof ArrayBuffer || ArrayBuffer.isView(body)) {
    const view = ArrayBuffer.isView(body) ? body : new DataView(body);
    return body.byteLength < maxBytes ? new Uint8Array(view.buffer, view.byteOffset, view.byteLength).slice() : undefined;
  }
  if (body instanceof Request) {
    // Firefox has no `body` on a `Request`, so there only the method shows that it has none.
    const isEmpty = request.body === null || request.method === "GET" || request.method === "HEAD";
    return isEmpty ? new Uint8Array() : readBodyOfRequest(request, maxBytes);
  }
  return body === undefined ? new Uint8Array() : undefined;
}

/**
 * Reads a copy of the body that a `Request` came with, which is how axios and ky pass it on. Returns
 * `undefined` if it is a stream, or is too large or too slow, or cannot be read. The request then goes
 * alone, where `fetch` reports any error.
 *
 * @param {Request} request
 * @param {number} maxBytes
 * @returns {Promise<Uint8Array<ArrayBuffer> | undefined>}
 */
async function readBodyOfRequest(request, maxBytes) {
  const reading = new AbortController();
  const cancel = schedule(() => reading.abort(), hidesStreams(request.url) ? BODY_WAIT_MS : Infinity);
  /** @type {Uint8Array[]} */
  const chunks = [];
  let size = 0;
  const write = (/** @type {Uint8Array} */ chunk) => {
    size += chunk.length;
    chunks.push(chunk);
    // A stream in Bun may also have strings.
    if (size >= maxBytes || !(chunk instanceof Uint8Array)) {
      reading.abort();
    }
  };
  const copy = request.clone();
  try {
    const whole = rejectStream(copy);
    const read = whole.body
      ? whole.body.pipeTo(new WritableStream({ write }), { signal: reading.signal })
      : whole.arrayBuffer().then((buffer) => write(new Uint8Array(buffer)));
    // Cancelling the copy of a stream ends only when the original does, so this does not await it.
    const aborted = new Promise((resolve) => reading.signal.addEventListener("abort", resolve));
    await Promise.race([aborted, read]);
    return reading.signal.aborted ? undefined : concat(chunks);
  } catch {
    copy.body?.cancel().catch(() => {});
    return undefined;
  } finally {
    cancel();
  }
}

/**
 * Throws if the body of `request` is a stream. That is the only way to tell one.
 *
 * @param {Request} request
 */
function rejectStream(request) {
  return new Request(request, { method: "POST", mode: "no-cors" });
}

/**
 * Returns whether this engine can send a stream that `rejectStream` does not notice.
 *
 * @param {string} url
 */
function hidesStreams(url) {
  try {
    const init = { method: "POST", body: new ReadableStream(), duplex: "half" };
    return Boolean(rejectStream(new Request(url, init)).body);
  } catch {
    return false;
  }
}

/**
 * The callbacks that are waiting for their time, and that run early if the page is hidden or leaves.
 *
 * @type {Set<() => void>}
 */
const waitingCallbacks = new Set();
let isWatchingPage = false;
let isPageLeaving = false;

function watchPage() {
  if (isWatchingPage || !globalThis.document?.addEventListener || !globalThis.addEventListener) {
    return;
  }
  isWatchingPage = true;
  const runIfHidden = () => isPageHidden() && [...waitingCallbacks].forEach((run) => run());
  document.addEventListener("visibilitychange", runIfHidden);
  addEventListener("pageshow", () => (isPageLeaving = false));
  addEventListener("pagehide", () => {
    isPageLeaving = true;
    runIfHidden();
  });
}

function isPageHidden() {
  return isPageLeaving || globalThis.document?.visibilityState === "hidden";
}

/** @param {number} waitMs */
function needsTimer(waitMs) {
  return waitMs > 0 || !globalThis.MessageChannel;
}

/**
 * Runs `callback` after `waitMs`, or in the next task if that is 0. Returns a function that cancels it.
 *
 * A hidden page throttles timers, and may get no further task at all. So there, the callback only waits
 * for the chains of `await` that are under way.
 *
 * @param {() => void} callback
 * @param {number} waitMs
 */
function schedule(callback, waitMs) {
  let stop = () => {};
  const cancel = () => {
    waitingCallbacks.delete(run);
    stop();
  };
  const run = () => {
    if (waitingCallbacks.has(run)) {
      cancel();
      callback();
    }
  };
  waitingCallbacks.add(run);
  if (isPageHidden()) {
    afterMicrotasks().then(run);
  } else if (needsTimer(waitMs)) {
    const timer = waitMs < Infinity ? setTimeout(run, waitMs) : undefined;
    stop = () => clearTimeout(timer);
  } else {
    // Fake timers do not hold a message back.
    const { port1, port2 } = new MessageChannel();
    port1.onmessage = run;
    port2.postMessage(null);
    stop = () => [port1, port2].forEach((port) => port.close());
  }
  return cancel;
}

async function afterMicrotasks() {
  for (let depth = 0; depth < 1000; depth += 1) {
    await undefined;
  }
}

/**
 * @param {string} endpoint
 * @param {Call[]} calls
 * @param {RequestInit} init
 */
function createEnvelope(endpoint, calls, init) {
  const [{ request: first, isRead, defaults = new Headers() }] = calls;
  const headers = new Headers([...defaults].filter(([name]) => !name.startsWith("content-")));
  // Across origins, any further header could fail the preflight.
  const isCrossOrigin = globalThis.location && globalThis.location.origin !== new URL(endpoint).origin;
  for (const [name, value] of first.headers) {
    const mayShare = isCrossOrigin ? name === "authorization" : !isOnlyForCall(name);
    const isCommon = calls.every(({ request }) => (request.headers.get(name) ?? defaults.get(name)) === value);
    if (mayShare && isCommon) {
      headers.set(name, value);
    }
  }
  // A session layer on the server saves when the head leaves, which would be too early for a write.
  if (isRead) {
    headers.set("accept", "multipart/mixed; order=any, */*");
  }

  const boundary = `batch_${crypto.getRandomValues(new Uint32Array(4)).join("_")}`;
  headers.set("content-type", `multipart/mixed; boundary=${boundary}`);
  const parts = calls.flatMap((call, id) => {
    const start = `--${boundary}\r\nContent-Type: application/http\r\nContent-ID: <${id}>\r\n\r\n`;
    return [toBytes(start + call.head()), call.body ?? new Uint8Array(), toBytes("\r\n")];
  });
  // Node.js sends a buffer together with the head. A `Blob` follows later, and fails with EPIPE if
  // the server has rejected the envelope in between.
  const body = concat([...parts, toBytes(`--${boundary}--\r\n`)]);
  const { credentials, referrer, referrerPolicy } = first;
  return new Request(endpoint, { ...init, method: "POST", headers, body, credentials, referrer, referrerPolicy });
}

/**
 * Returns a signal that aborts when no caller is waiting any more, and one of them has aborted. Its
 * slot may never come.
 *
 * @param {Call[]} calls
 */
function whenAbandoned(calls) {
  const controller = new AbortController();
  let waiting = calls.filter((call) => !call.isSettled).length;
  const onSettled = () => {
    waiting -= 1;
    if (waiting === 0 && calls.some(({ request }) => request.signal.aborted)) {
      controller.abort();
    }
  };
  calls.forEach((call) => (call.onSettled = onSettled));
  return controller.signal;
}

/**
 * Returns the boundary of a response, if it is multipart.
 *
 * @param {Response} response
 */
function boundaryOf(response) {
  const type = response.headers.get("content-type") ?? "";
  return /^multipart\/mixed\s*;.*\bboundary="?([^";]+)/i.exec(type)?.[1];
}

/**
 * Yields each part of a multipart body as soon as the delimiter after it has arrived.
 *
 * @param {ReadableStream<Uint8Array>} stream
 * @param {string} boundary
 */
async function* readParts(stream, boundary) {
  const reader = stream.getReader();
  const delimiter = toBytes(`\n--${boundary}`);
  // The first delimiter has no line feed before it, so this adds one.
  let buffer = Uint8Array.of(0x0a);
  let [start, scanned, length] = [0, 0, 1];
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    if (length + chunk.value.length > buffer.length) {
      const unread = buffer.subarray(start, length);
      buffer = new Uint8Array(2 * (unread.length + chunk.value.length));
      buffer.set(unread);
      [start, scanned, length] = [0, scanned - start, unread.length];
    }
    buffer.set(chunk.value, length);
    length += chunk.value.length;

    const received = buffer.subarray(0, length);
    for (let end; (end = findDelimiter(received, delimiter, scanned)) !== -1; ) {
      const { lines, rest } = splitHead(received.subarray(start, received[end - 1] === 0x0d ? end - 1 : end));
      const id = /^Content-ID:\s*<?(?:response-)?(\d+)>?\s*$/im.exec(lines.join("\n"))?.[1];
      yield { id: Number(id), content: rest };
      [start, scanned] = [end + 1, end + 1];
    }
    scanned = Math.max(scanned, length - delimiter.length - 2);
  }
}

/**
 * Returns the offset of the next delimiter whose line ends or closes after it, or -1.
 *
 * @param {Uint8Array} bytes
 * @param {Uint8Array} delimiter
 * @param {number} from
 */
function findDelimiter(bytes, delimiter, from) {
  for (let at = bytes.indexOf(0x0a, from); at !== -1; at = bytes.indexOf(0x0a, at + 1)) {
    const end = at + delimiter.length;
    const matches = delimiter.every((byte, index) => bytes[at + index] === byte);
    if (matches && /^(\s|--)/.test(toText(bytes.subarray(end, end + 2)))) {
      return at;
    }
  }
  return -1;
}

/**
 * Splits a message at its first blank line.
 *
 * @param {Uint8Array<ArrayBuffer>} bytes
 */
function splitHead(bytes) {
  const lines = [];
  let start = 0;
  while (start < bytes.length) {
    const lineFeed = bytes.indexOf(0x0a, start);
    const end = lineFeed === -1 ? bytes.length : lineFeed;
    const line = toText(bytes.subarray(start, end)).replace(/\r$/, "");
    start = end + 1;
    if (line === "") {
      break;
    }
    lines.push(line);
  }
  return { lines, rest: bytes.subarray(start) };
}

/** @param {Uint8Array<ArrayBuffer>} content */
function parseSlot(content) {
  const { lines, rest } = splitHead(content);
  const statusLine = /^HTTP\/\S+ ([2-5]\d\d) ?(.*)$/.exec(lines[0] ?? "");
  if (!statusLine) {
    throw new TypeError("The slot of this request, which may have run, is not an HTTP response");
  }
  const headers = new Headers();
  for (const line of lines.slice(1)) {
    const [name] = line.split(":", 1);
    headers.append(name, line.slice(name.length + 1));
  }
  return new Slot(Number(statusLine[1]), statusLine[2], headers, new Blob([rest]));
}

/** The response to one call. */
class Slot {
  /**
   * @param {number} status
   * @param {string} statusText
   * @param {Headers} headers
   * @param {Blob} body
   */
  constructor(status, statusText, headers, body) {
    this.status = status;
    this.statusText = statusText;
    this.headers = headers;
    this.body = body;
  }

  /** Decodes a body that its handler has compressed without being asked to. */
  async decompress() {
    const listed = this.headers.get("content-encoding")?.toLowerCase().split(/\s*,\s*/) ?? [];
    const formats = listed.filter((coding) => coding !== "identity").map((coding) => CODINGS.get(coding));
    // Like `fetch`, this leaves a body as it is if a coding is unknown.
    if (this.body.size > 0 && formats.every((format) => format !== undefined)) {
      for (const format of formats.reverse()) {
        this.body = await decompress(this.body, format);
      }
    }
  }

  /**
   * @param {Request} request
   * @param {Response} envelope
   * @param {string[]} cookies
   */
  toResponse(request, envelope, cookies) {
    const { status, statusText } = this;
    const headers = new Headers(this.headers);
    cookies.forEach((cookie) => headers.append("set-cookie", cookie));
    const hasBody = request.method !== "HEAD" && !STATUSES_WITHOUT_BODY.includes(status);
    const response = new Response(hasBody ? this.body : null, { status, statusText, headers });
    return withProperties(response, { url: request.url.split("#")[0], type: envelope.type });
  }
}

/**
 * @param {Blob} body
 * @param {string} format
 * @returns {Promise<Blob>}
 */
async function decompress(body, format) {
  let decoder;
  try {
    decoder = new DecompressionStream(/** @type {CompressionFormat} */ (format));
  } catch (cause) {
    // Node.js and Bun have more formats in `zlib`.
    const decode = engine.process?.getBuiltinModule?.("node:zlib")[`${format}DecompressSync`];
    if (!decode) {
      const message = `The response is compressed with ${format}, which this engine cannot decode in a batch`;
      throw new TypeError(`${message}: \`exclude\` the request`, { cause });
    }
    return new Blob([decode(new Uint8Array(await body.arrayBuffer()))]);
  }
  return new Response(body.stream().pipeThrough(decoder)).blob();
}

/**
 * Sets properties that only `fetch` can set otherwise, on `response` and on its clones.
 *
 * @param {Response} response
 * @param {Partial<Pick<Response, "redirected" | "type" | "url">>} properties
 * @returns {Response}
 */
function withProperties(response, properties) {
  const clone = response.clone.bind(response);
  const overrides = { ...properties, clone: () => withProperties(clone(), properties) };
  for (const [name, value] of Object.entries(overrides)) {
    Object.defineProperty(response, name, { value, configurable: true, writable: name === "clone" });
  }
  return response;
}

/**
 * @template T
 * @param {AsyncIterable<T>} items
 */
async function collect(items) {
  const all = [];
  for await (const item of items) {
    all.push(item);
  }
  return all;
}

/** @param {Uint8Array[]} pieces */
function concat(pieces) {
  const whole = new Uint8Array(pieces.reduce((length, piece) => length + piece.length, 0));
  let offset = 0;
  for (const piece of pieces) {
    whole.set(piece, offset);
    offset += piece.length;
  }
  return whole;
}

/**
 * In the head of an HTTP message, each character is one byte.
 *
 * @param {string} text
 */
function toBytes(text) {
  return Uint8Array.from(text, (char) => char.charCodeAt(0));
}

/** @param {Uint8Array} bytes */
function toText(bytes) {
  return Array.from(bytes, (byte) => String.fromCharCode(byte)).join("");
}
