// Loads the same items with `fetch` and with `batchFetch`, and shows what each took.

import { batchFetch } from "./batch-fetch.js";

/**
 * @typedef {object} Item
 * @property {string} name
 * @property {number} request The server's number for the HTTP request that asked for it.
 */

const form = /** @type {HTMLFormElement} */ (document.querySelector("form"));

/**
 * @param {string} selector
 * @returns {Element}
 */
function find(selector) {
  const element = document.querySelector(selector);
  if (!element) {
    throw new Error(`The page has no ${selector}`);
  }
  return element;
}

/**
 * @param {string} section The selector of the section that shows the result.
 * @param {typeof fetch} get
 * @param {string[]} urls
 */
async function load(section, get, urls) {
  const start = performance.now();
  /** @type {Item[]} */
  const items = await Promise.all(urls.map(async (url) => (await get(url)).json()));
  const elapsed = performance.now() - start;

  find(`${section} .requests`).textContent = `${new Set(items.map((item) => item.request)).size}`;
  find(`${section} .time`).textContent = `${Math.round(elapsed)} ms`;
  const rows = items.map((item) => {
    const row = document.createElement("li");
    row.textContent = item.name;
    return row;
  });
  find(`${section} ul`).replaceChildren(...rows);
}

async function compare() {
  const settings = new FormData(form);
  const query = `?latency=${Number(settings.get("latency"))}`;
  const length = Number(settings.get("items"));
  const urls = Array.from({ length }, (_, index) => `/items/${index + 1}${query}`);

  find("output").textContent = "Loading…";
  try {
    await load("#alone", fetch, urls);
    await load("#batched", batchFetch(`/batch${query}`), urls);
    find("output").textContent = "Loaded.";
  } catch (error) {
    find("output").textContent = `${error}`;
  }
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  compare();
});
compare();
