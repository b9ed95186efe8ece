// Starts the test servers and the headless browsers.

import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { createInterface } from "node:readline";

import { chromium } from "playwright-core";
import puppeteer from "puppeteer-core";

const which = (program) => execFileSync("which", [program], { encoding: "utf8" }).trim();

/** Starts a server of Node's on loopback, which does not keep the process alive. Returns its URL. */
export async function serve(listener) {
  const server = createServer(listener).listen(0, "127.0.0.1").unref();
  server.on("connection", (socket) => socket.unref());
  await once(server, "listening");
  return `http://127.0.0.1:${server.address().port}`;
}

export async function startServers() {
  const servers = [];
  async function start(name) {
    const server = spawn(`${process.env.EXAMPLES}/${name}`, { stdio: ["ignore", "pipe", "inherit"] });
    servers.push(server);
    const [line] = await once(createInterface({ input: server.stdout }), "line");
    return line;
  }

  const [api, second, recommended] = (await start("interop_browser")).split(" ");
  const example = await start("web");
  return { api, second, recommended, example, stop: () => servers.forEach((server) => server.kill()) };
}

/** Starts the servers and Chromium. */
export async function startAll() {
  const servers = await startServers();
  // The browser's own services find no host, so nothing leaves the machine.
  const args = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"];
  const browser = await chromium.launch({ executablePath: which("chromium"), args });
  async function stop() {
    await browser.close();
    servers.stop();
  }
  return { ...servers, browser, stop };
}

/** Playwright cannot drive Debian's Firefox, so this uses Puppeteer. */
export function startFirefox() {
  const extraPrefsFirefox = { "network.dns.disabled": true, "network.proxy.type": 0 };
  return puppeteer.launch({ browser: "firefox", executablePath: which("firefox-esr"), extraPrefsFirefox });
}

/** Serves the scripts in `node_modules` to pages of any origin, and returns the URL of that folder. */
export function serveModules() {
  return serve(async (request, response) => {
    const { pathname } = new URL(request.url, "http://127.0.0.1");
    const script = await readFile(new URL(`../node_modules${pathname}`, import.meta.url));
    response.writeHead(200, { "access-control-allow-origin": "*", "content-type": "text/javascript" }).end(script);
  });
}

/** Returns what the server at `api` has seen since the last look. */
export async function takeLog(api) {
  return (await fetch(`${api}/log`)).json();
}
