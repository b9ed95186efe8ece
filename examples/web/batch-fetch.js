// A `fetch` that sends the requests of one tick as one multipart batch. It has no dependencies.

/** The server's `max_calls`. */
const MAX_CALLS = 1000;
const STATUSES_WITHOUT_BODY = [204, 205, 304];

/**
 * A request, and the way to its caller.
 *
 * @typedef {object} Call
 * @property {Request} request
 * @property {(response: Response) => void} resolve
 * @property {(reason: unknown) => void} reject
 */

/**
 * Makes a function that is used as `fetch` is.
 *
 * @param {string | URL} endpoint The server's batch endpoint, such as `/batch`.
 * @returns {typeof fetch}
 */
export function batchFetch(endpoint) {
  const url = new Request(endpoint).url;
  /**
   * Calls have their envelope's cookies, so those that ask for different ones travel apart.
   *
   * @type {Map<RequestCredentials, Call[]>}
   */
  const queues = new Map();

  function flush() {
    for (const queue of queues.values()) {
      const calls = queue.filter((call) => !call.request.signal.aborted);
      for (let start = 0; start < calls.length; start += MAX_CALLS) {
        send(url, calls.slice(start, start + MAX_CALLS));
      }
    }
    queues.clear();
  }

  return async (input, init) => {
    const request = new Request(input, init);
    if (init?.body instanceof ReadableStream || !canBeCall(request, url)) {
      return fetch(request);
    }
    request.signal.throwIfAborted();
    return new Promise((resolve, reject) => {
      request.signal.addEventListener("abort", () => reject(request.signal.reason));
      if (queues.size === 0) {
        setTimeout(flush);
      }
      const queue = queues.get(request.credentials) ?? [];
      queue.push({ request, resolve, reject });
      queues.set(request.credentials, queue);
    });
  };
}

/**
 * Whether `request` is for the endpoint's server, and asks for nothing that only the browser can do.
 *
 * @param {Request} request
 * @param {string} endpoint
 */
function canBeCall(request, endpoint) {
  return (
    request.url.startsWith(`${new URL(endpoint).origin}/`) &&
    request.mode === "cors" &&
    request.redirect !== "error" &&
    !request.integrity &&
    !request.keepalive
  );
}

/**
 * Settles each of `calls`.
 *
 * @param {string} endpoint
 * @param {Call[]} calls
 */
function send(endpoint, calls) {
  if (calls.length === 1) {
    fetch(calls[0].request).then(calls[0].resolve, calls[0].reject);
    return;
  }
  const slots = exchange(endpoint, calls);
  calls.forEach((call, id) => {
    slots.then((found) => toResponse(found.get(id), call.request)).then(call.resolve, call.reject);
  });
}

/**
 * Sends one batch.
 *
 * @param {string} endpoint
 * @param {Call[]} calls
 * @returns {Promise<Map<number, Slot>>} The slots, by the index of their call.
 */
async function exchange(endpoint, calls) {
  const requests = calls.map((call) => call.request);
  const signal = whenAllAbort(requests);
  const boundary = `batch_${crypto.getRandomValues(new Uint32Array(4)).join("_")}`;
  // A call whose body cannot be read, as its file is gone, fails by itself and has no part.
  const parts = await Promise.all(
    calls.map((call, id) => toPart(call.request, id, boundary).catch(call.reject)),
  );
  const answer = await fetch(endpoint, {
    method: "POST",
    headers: { "Content-Type": `multipart/mixed; boundary=${boundary}` },
    body: new Blob([...parts.flatMap((part) => part ?? []), `--${boundary}--\r\n`]),
    credentials: requests[0].credentials,
    signal,
  });

  const type = answer.headers.get("Content-Type") ?? "no Content-Type";
  const answerBoundary = /^multipart\/mixed;.*boundary="?([^";]+)/i.exec(type)?.[1];
  if (!answer.ok || !answerBoundary) {
    const text = await answer.clone().text();
    const message = `The batch to ${endpoint} got ${answer.status} (${type}): ${text.slice(0, 500)}`;
    throw new TypeError(message, { cause: answer });
  }
  return readSlots(await answer.arrayBuffer(), answerBoundary);
}

/**
 * A signal that aborts once no request is waited for.
 *
 * @param {Request[]} requests
 */
function whenAllAbort(requests) {
  const controller = new AbortController();
  let waiting = requests.length;
  for (const request of requests) {
    request.signal.addEventListener("abort", () => {
      waiting -= 1;
      if (waiting === 0) {
        controller.abort();
      }
    });
  }
  return controller.signal;
}

/**
 * `Request` has escaped the URL and refused line ends in headers, so neither can leave its line.
 *
 * @param {Request} request
 * @param {number} id
 * @param {string} boundary
 * @returns {Promise<BlobPart[]>}
 */
async function toPart(request, id, boundary) {
  const { pathname, search } = new URL(request.url);
  const body = await request.arrayBuffer();
  const lines = [
    `--${boundary}`,
    "Content-Type: application/http",
    `Content-ID: <${id}>`,
    "",
    `${request.method} ${pathname}${search} HTTP/1.1`,
    ...Array.from(request.headers, ([name, value]) => `${name}: ${value}`),
  ];
  if (body.byteLength > 0) {
    lines.push(`content-length: ${body.byteLength}`);
  }
  // In a header, each character is one byte.
  const head = Uint8Array.from(`${lines.join("\r\n")}\r\n\r\n`, (char) => char.charCodeAt(0));
  return [head, body, "\r\n"];
}

/**
 * @typedef {object} Slot
 * @property {string[]} head The status line, and then the headers.
 * @property {ArrayBuffer} body
 */

/**
 * @param {ArrayBuffer} bytes
 * @param {string} boundary
 * @returns {Map<number, Slot>}
 */
function readSlots(bytes, boundary) {
  // With one character for each byte, a place in the text is the same place in the bytes.
  const text = new TextDecoder("latin1").decode(bytes);
  const slots = new Map();
  let start = text.indexOf(`--${boundary}`);
  let end = text.indexOf(`\r\n--${boundary}`, start);
  while (end !== -1) {
    const headStart = text.indexOf("\r\n\r\n", start) + 4;
    const headEnd = text.indexOf("\r\n\r\n", headStart);
    const id = /^Content-ID: <response-(\d+)>/im.exec(text.slice(start, headStart))?.[1];
    // That decoder reads some bytes as Windows does, whereas in a header each is its own character.
    const headBytes = new Uint8Array(bytes.slice(headStart, headEnd));
    const head = Array.from(headBytes, (byte) => String.fromCharCode(byte)).join("");
    slots.set(Number(id), { head: head.split("\r\n"), body: bytes.slice(headEnd + 4, end) });
    start = end + 2;
    end = text.indexOf(`\r\n--${boundary}`, start);
  }
  return slots;
}

/**
 * @param {Slot | undefined} slot
 * @param {Request} request
 */
function toResponse(slot, request) {
  if (!slot) {
    throw new TypeError(`The batch's answer has no slot for ${request.url}, which may have run`);
  }
  const [statusLine, ...headerLines] = slot.head;
  const [, code, ...reason] = statusLine.split(" ");
  const status = Number(code);
  const headers = new Headers();
  for (const line of headerLines) {
    const colon = line.indexOf(":");
    headers.append(line.slice(0, colon), line.slice(colon + 1));
  }
  const hasBody = request.method !== "HEAD" && !STATUSES_WITHOUT_BODY.includes(status);
  const response = new Response(hasBody ? slot.body : null, {
    status,
    statusText: reason.join(" "),
    headers,
  });
  return Object.defineProperty(response, "url", { value: request.url.split("#")[0] });
}
