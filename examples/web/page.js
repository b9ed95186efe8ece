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
  const list = find(`${section} ul`);
  const start = performance.now();
  const elapsed = () => `${Math.round(performance.now() - start)} ms`;
  const requests = new Set();
  let arrived = 0;

  /** @param {string} url */
  async function show(url) {
    /** @type {Item} */
    const item = await (await get(url)).json();
    const row = document.createElement("li");
    row.textContent = item.name;
    row.classList.toggle("slow", url.endsWith("slow=true"));
    list.append(row);
    requests.add(item.request);
    find(`${section} .requests`).textContent = `${requests.size}`;
    arrived += 1;
    if (arrived === Math.ceil(urls.length / 2)) {
      find(`${section} .half`).textContent = elapsed();
    }
  }

  await Promise.all(urls.map(show));
  find(`${section} .time`).textContent = elapsed();
}

async function compare() {
  const settings = new FormData(form);
  const query = `?latency=${Number(settings.get("latency"))}`;
  const length = Number(settings.get("items"));
  const urls = Array.from({ length }, (_, index) => `/items/${index + 1}${query}`);
  if (settings.has("slow")) {
    urls[0] += "&slow=true";
  }

  document.querySelectorAll("ul").forEach((list) => list.replaceChildren());
  document.querySelectorAll("dd").forEach((figure) => (figure.textContent = "–"));
  const button = /** @type {HTMLButtonElement} */ (find("button"));
  button.disabled = true;
  find("output").textContent = "Loading…";
  try {
    await load("#alone", fetch, urls);
    await load("#batched", batchFetch(`/batch${query}`), urls);
    find("output").textContent = "Loaded.";
  } catch (error) {
    find("output").textContent = `${error}`;
  }
  button.disabled = false;
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  compare();
});
compare();
