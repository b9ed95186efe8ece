// Serves `shop.cds` with SAP CAP, on loopback at the port that is its argument.
const cds = require("@sap/cds");
const express = require("express");

/** @param {number} port */
async function serve(port) {
  const model = await cds.load("shop.cds");
  cds.model = cds.compile.for.nodejs(model);
  await cds.deploy(model).to(await cds.connect.to("db"));
  const app = express();
  await cds.serve("all").from(model).in(app);
  app.listen(port, "127.0.0.1");
}

serve(Number(process.argv[2]));
