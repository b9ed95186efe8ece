// Starts the test servers and headless Chromium.

import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";

import { chromium } from "playwright-core";

export async function startAll() {
  const servers = [];
  async function start(name) {
    const server = spawn(`${process.env.EXAMPLES}/${name}`, { stdio: ["ignore", "pipe", "inherit"] });
    servers.push(server);
    const [line] = await once(createInterface({ input: server.stdout }), "line");
    return line;
  }

  const [api, second] = (await start("interop_browser")).split(" ");
  const example = await start("web");
  const executablePath = execFileSync("which", ["chromium"], { encoding: "utf8" }).trim();
  // The browser's own services find no host, so nothing leaves the machine.
  const args = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"];
  const browser = await chromium.launch({ executablePath, args });
  async function stop() {
    await browser.close();
    servers.forEach((server) => server.kill());
  }
  return { browser, api, second, example, stop };
}

/** Returns what the server at `api` has seen since the last look. */
export async function takeLog(api) {
  return (await fetch(`${api}/log`)).json();
}
