// A `fetch` that sends concurrent requests as one multipart batch. It has no dependencies.
//
// The request that carries a batch is its "envelope". A request in it is a "call", and the part of
// the response that belongs to a call is its "slot".

/**
 * @typedef {object} BatchFetchOptions
 * @property {HeadersInit | (() => HeadersInit | Promise<HeadersInit>)} [headers] Headers for each
 *   envelope, and for requests that go alone to the endpoint's origin. A request's own value wins.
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
const REDIRECTS = [301, 302, 303, 307, 308];
const STATUSES_WITHOUT_BODY = [204, 205, 304];
const CREDENTIALS = ["authorization", "cookie"];

/** Headers about one call's body, conditions or response, or that change how a batch is served. */
const NOT_FOR_ENVELOPE =
  /^(accept|content-|if-|odata-|repeatability-|want-|x-http-method)|^(cache-control|(repr-)?digest|(x-)?idempotency-key|isolation|pragma|prefer|range|x-method-override)$/;
/** The common headers that a server takes only from the envelope, or that need a connection. */
const NOT_FOR_CALL =
  /^(cf-|forwarded|proxy-|sec-|x-forwarded)|^(expect|host|origin|transfer-encoding|upgrade|via|x-real-ip)$/;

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
  /** @type {Call[]} */
  #queue = [];
  #pausedUntil = 0;
  /** @type {Set<string>} */
  #warnedAbout = new Set();

  /**
   * @param {string | URL} endpoint
   * @param {BatchFetchOptions} options
   */
  constructor(endpoint, options) {
    this.endpoint = new URL(new Request(endpoint).url);
    this.options = options;
    this.maxCalls = options.maxCalls ?? 1000;
    this.maxBytes = options.maxBytes ?? 1_000_000;
    if (!(this.maxCalls >= 1 && this.maxBytes >= 1)) {
      throw new RangeError("batchFetch: `maxCalls` and `maxBytes` must be at least 1");
    }
    // The global is read now, because the result of `batchFetch` may be about to replace it.
    this.send = (options.fetch ?? globalThis.fetch).bind(globalThis);
  }

  /**
   * @param {RequestInfo | URL} input
   * @param {RequestInit} [init]
   * @returns {Promise<Response>}
   */
  async fetch(input, init) {
    const request = new Request(input, init);
    request.signal.throwIfAborted();
    // Node.js takes a `dispatcher` for a proxy or other connection settings.
    if (Date.now() < this.#pausedUntil || (init && "dispatcher" in init) || !this.#canBatch(request)) {
      return this.#sendAlone(request);
    }
    return new Promise((resolve, reject) => {
      if (this.#queue.length === 0) {
        setTimeout(() => this.#flush(), this.options.waitMs ?? 0);
      }
      this.#queue.push(new Call(request, resolve, reject));
    });
  }

  /** @param {Request} request */
  #canBatch(request) {
    const { pathname } = new URL(request.url);
    const headers = [...request.headers];
    return (
      this.#isAtOrigin(request.url) &&
      pathname !== this.endpoint.pathname &&
      request.mode === "cors" &&
      request.redirect === "follow" &&
      request.cache !== "force-cache" &&
      !request.integrity &&
      !request.keepalive &&
      !/text\/event-stream/i.test(request.headers.get("accept") ?? "") &&
      !headers.some(([name]) => NOT_FOR_CALL.test(name)) &&
      // The server would take a backslash and an `n` for a mistyped line end.
      !`${request.url} ${headers}`.includes("\\n") &&
      !this.options.exclude?.(request)
    );
  }

  /** @param {string} url */
  #isAtOrigin(url) {
    return url.startsWith(`${this.endpoint.origin}/`);
  }

  /** Returns the current value of the option `headers`. */
  async #defaultHeaders() {
    const { headers } = this.options;
    return new Headers(typeof headers === "function" ? await headers() : headers);
  }

  /**
   * @param {Request} request
   * @param {Headers} [defaults]
   */
  async #sendAlone(request, defaults) {
    if (this.options.headers && this.#isAtOrigin(request.url)) {
      for (const [name, value] of defaults ?? (await this.#defaultHeaders())) {
        if (!request.headers.has(name)) {
          request.headers.set(name, value);
        }
      }
    }
    return this.send(request);
  }

  async #flush() {
    const calls = this.#queue.splice(0);
    try {
      const defaults = await this.#defaultHeaders();
      await Promise.all(calls.map((call) => call.prepare(defaults, this.maxBytes)));
      const waiting = calls.filter((call) => !call.isSettled);
      for (const batch of partition(waiting, this.maxCalls, this.maxBytes)) {
        if (batch.length === 1) {
          batch[0].settle(() => this.#sendAlone(batch[0].request, defaults));
        } else {
          this.#sendBatch(batch, defaults).catch((error) => failAll(batch, error));
        }
      }
    } catch (error) {
      failAll(calls, error);
    }
  }

  /**
   * @param {Call[]} calls
   * @param {Headers} defaults
   */
  async #sendBatch(calls, defaults) {
    const request = createEnvelope(this.endpoint, calls, defaults);
    const envelope = await this.send(request);
    const cookies = this.#cookiesForCallers(request, envelope);
    const type = envelope.headers.get("content-type") ?? "no Content-Type";
    const boundary = /^multipart\/mixed\s*;.*\bboundary="?([^";]+)/i.exec(type)?.[1];
    if (boundary && envelope.body) {
      const parts = readParts(envelope.body, boundary);
      // Only a successful envelope may complete a caller before its end.
      for await (const part of envelope.ok ? parts : await collect(parts)) {
        const call = calls[part.id];
        call?.settle(() => this.#useSlot(call, parseSlot(part.content), envelope, cookies, defaults));
      }
      failAll(calls, new TypeError("The batch has no slot for this request, which may have run"));
    } else if (NOTHING_RAN.includes(envelope.status)) {
      envelope.body?.cancel().catch(() => {});
      this.#warnOnce("fallback", `${this.endpoint.pathname} answered ${envelope.status}, so requests go alone`);
      if (envelope.status === 404 || envelope.status === 405) {
        this.#pausedUntil = Date.now() + PAUSE_MS;
      }
      calls.forEach((call) => call.settle(() => this.#sendAlone(call.request, defaults)));
    } else if (envelope.status >= 400) {
      const headers = new Headers([...envelope.headers].filter(([name]) => name !== "set-cookie"));
      const slot = new Slot(envelope.status, envelope.statusText, headers, await envelope.blob());
      calls.forEach((call) => call.settle(async () => slot.toResponse(call.request, envelope, cookies)));
    } else {
      const text = (await envelope.text()).slice(0, 500);
      throw new TypeError(`The batch to ${this.endpoint.pathname} got ${envelope.status} (${type}): ${text}`);
    }
  }

  /**
   * Returns the response for a call's caller.
   *
   * @param {Call} call
   * @param {Slot} slot
   * @param {Response} envelope
   * @param {string[]} cookies
   * @param {Headers} defaults
   */
  async #useSlot(call, slot, envelope, cookies, defaults) {
    if ([403, 404].includes(slot.status) && slot.headers.get("batch-rejected") === "1") {
      const { pathname } = new URL(call.request.url);
      this.#warnOnce("rejected", `the server does not take ${pathname} in a batch, so it goes alone`);
      return this.#sendAlone(call.request, defaults);
    }
    const location = slot.headers.get("location");
    if (REDIRECTS.includes(slot.status) && location !== null) {
      const next = call.redirect(slot.status, location);
      const response = await this.#sendAlone(next, defaults);
      const type = this.#isAtOrigin(next.url) ? response.type : "cors";
      return withProperties(response, { redirected: true, type });
    }
    await slot.decompress();
    return slot.toResponse(call.request, envelope, cookies);
  }

  /**
   * Returns the cookies that the envelope's response sets, if the batch was one user's. A browser
   * stores them itself and does not show them.
   *
   * @param {Request} request
   * @param {Response} envelope
   */
  #cookiesForCallers(request, envelope) {
    const cookies = envelope.headers.getSetCookie?.() ?? [];
    if (cookies.length === 0 || CREDENTIALS.some((name) => request.headers.has(name))) {
      return cookies;
    }
    this.#warnOnce("cookie", "a Set-Cookie was dropped, because its owner is unknown: `exclude` the login");
    return [];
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

/** A request that waits for its batch, and the promise of its caller. */
class Call {
  isSettled = false;
  /** Calls share a batch only if their keys are equal. */
  key = "";
  /** The request line and the headers. */
  head = "";
  body = new ArrayBuffer(0);
  /** About how many bytes it takes in an envelope. It is infinite if it has to go alone. */
  size = Infinity;

  /**
   * @param {Request} request
   * @param {(response: Response) => void} resolve
   * @param {(reason: unknown) => void} reject
   */
  constructor(request, resolve, reject) {
    this.request = request;
    this.resolve = resolve;
    this.reject = reject;
    this.isRead = request.method === "GET" || request.method === "HEAD";
    request.signal.addEventListener("abort", () => {
      this.isSettled = true;
      reject(request.signal.reason);
    });
  }

  /**
   * Gives the caller the result of `respond`, unless it has a result already.
   *
   * @param {() => Promise<Response>} respond
   */
  async settle(respond) {
    if (this.isSettled) {
      return;
    }
    this.isSettled = true;
    try {
      this.resolve(await respond());
    } catch (error) {
      this.reject(error);
    }
  }

  /**
   * Reads what the envelope needs. The request stays usable, in case it has to go alone.
   *
   * @param {Headers} defaults
   * @param {number} maxBytes
   */
  async prepare(defaults, maxBytes) {
    const { request } = this;
    const body = this.isRead ? this.body : await readBody(request, maxBytes);
    if (!body) {
      return;
    }
    const credentials = CREDENTIALS.map((name) => request.headers.get(name) ?? defaults.get(name));
    this.key = JSON.stringify([this.isRead, request.credentials, credentials]);

    const headers = new Headers(request.headers);
    headers.set("accept", headers.get("accept") ?? defaults.get("accept") ?? "*/*");
    if (body.byteLength > 0) {
      headers.set("content-length", `${body.byteLength}`);
    }
    // `Request` has escaped the URL and rejected line ends in headers, so neither can leave its line.
    const { pathname, search } = new URL(request.url);
    const lines = Array.from(headers, ([name, value]) => `${name}: ${value}\r\n`);
    this.head = `${request.method} ${pathname}${search} HTTP/1.1\r\n${lines.join("")}\r\n`;
    this.body = body;
    // The delimiters and the part's own headers take less than 200 bytes.
    this.size = 200 + this.head.length + body.byteLength;
  }

  /**
   * Returns the request that `fetch` would make after this redirect.
   *
   * @param {number} status
   * @param {string} location
   */
  redirect(status, location) {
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
    const { credentials, cache, referrerPolicy, signal } = request;
    const method = becomesGet ? "GET" : request.method;
    const body = becomesGet || this.body.byteLength === 0 ? null : new Blob([this.body]);
    return new Request(url, { method, headers, body, credentials, cache, referrerPolicy, signal });
  }
}

/**
 * @param {Call[]} calls
 * @param {unknown} error
 */
function failAll(calls, error) {
  calls.forEach((call) => call.settle(() => Promise.reject(error)));
}

/**
 * Returns a copy of the request's body, or `undefined` if it is a stream, is too large or cannot be
 * read. Such a request goes alone, where `fetch` reports any error.
 *
 * @param {Request} request
 * @param {number} maxBytes
 */
async function readBody(request, maxBytes) {
  const copy = request.clone();
  try {
    // This mode rejects a streamed body, and that is the only way to tell one.
    const body = await new Request(copy, { method: "POST", mode: "no-cors" }).blob();
    return body.size <= maxBytes ? await body.arrayBuffer() : undefined;
  } catch {
    copy.body?.cancel().catch(() => {});
    return undefined;
  }
}

/**
 * Splits calls into batches that have one key and are within the limits.
 *
 * @param {Call[]} calls
 * @param {number} maxCalls
 * @param {number} maxBytes
 */
function partition(calls, maxCalls, maxBytes) {
  /** @type {Call[][]} */
  const batches = [];
  /** @type {Map<string, { calls: Call[], size: number }>} */
  const filling = new Map();
  for (const call of calls) {
    const open = filling.get(call.key);
    if (open && open.calls.length < maxCalls && open.size + call.size <= maxBytes) {
      open.calls.push(call);
      open.size += call.size;
      continue;
    }
    const batch = [call];
    batches.push(batch);
    if (call.size < maxBytes) {
      filling.set(call.key, { calls: batch, size: call.size });
    }
  }
  return batches;
}

/**
 * @param {URL} endpoint
 * @param {Call[]} calls
 * @param {Headers} defaults
 */
function createEnvelope(endpoint, calls, defaults) {
  const [{ request: first, isRead }] = calls;
  const headers = new Headers(defaults);
  // Across origins, any further header could fail the preflight.
  const isCrossOrigin = globalThis.location && globalThis.location.origin !== endpoint.origin;
  for (const [name, value] of first.headers) {
    const mayShare = isCrossOrigin ? name === "authorization" : !NOT_FOR_ENVELOPE.test(name);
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
    return [toBytes(start + call.head), new Uint8Array(call.body), toBytes("\r\n")];
  });
  // Node.js sends a buffer together with the head. A `Blob` follows later, and fails with EPIPE if
  // the server has rejected the envelope in between.
  const body = concat([...parts, toBytes(`--${boundary}--\r\n`)]);
  const signal = whenAbandoned(calls);
  return new Request(endpoint, { method: "POST", headers, body, credentials: first.credentials, signal });
}

/**
 * Returns a signal that aborts when the last caller that was still waiting aborts.
 *
 * @param {Call[]} calls
 */
function whenAbandoned(calls) {
  const controller = new AbortController();
  for (const { request } of calls) {
    request.signal.addEventListener("abort", () => {
      if (calls.every((call) => call.isSettled)) {
        controller.abort();
      }
    });
  }
  return controller.signal;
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
    const coding = this.headers.get("content-encoding");
    if ((coding === "gzip" || coding === "deflate") && this.body.size > 0) {
      const decoded = this.body.stream().pipeThrough(new DecompressionStream(coding));
      this.body = await new Response(decoded).blob();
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
