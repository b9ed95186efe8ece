export type BatchFetchOptions = {
    /**
     * Default headers
     * for each request to the endpoint's origin. A request's own value wins. Outside a browser, a
     * function is called for each request, in its caller's context.
     */
    headers?: HeadersInit | (() => HeadersInit | Promise<HeadersInit>);
    /**
     * Whether only GET and HEAD requests are batched. The default is
     * false.
     */
    readsOnly?: boolean;
    /**
     * Returns true for a request that must go alone.
     */
    exclude?: (request: Request) => boolean;
    /**
     * The most calls in one batch. The default is 1000.
     */
    maxCalls?: number;
    /**
     * The largest body of an envelope. The default is 1,000,000.
     */
    maxBytes?: number;
    /**
     * How long a batch waits for more requests. The default is 0.
     */
    waitMs?: number;
    /**
     * The function that sends requests. The default is the global
     * `fetch` as it is when `batchFetch` is called.
     */
    fetch?: typeof fetch;
};
/**
 * Returns a function that works like `fetch`, and sends concurrent requests as one batch.
 *
 * @param {string | URL} endpoint The server's batch endpoint, such as `/batch`.
 * @param {BatchFetchOptions} [options]
 * @returns {typeof fetch}
 */
export declare function batchFetch(endpoint: string | URL, options?: BatchFetchOptions): typeof fetch;
