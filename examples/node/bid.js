// Bids in an open auction, waits for it to clear, and prints the customer's schedule.
//
//     node bid.js AUCTION CUSTOMER MW PRICE
//
// It reads GRIDCLEAR_SERVER, GRIDCLEAR_TOKEN and GRIDCLEAR_TLS_CA as the gridclear command does.
import { randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

import grpc from "@grpc/grpc-js";
import protoLoader from "@grpc/proto-loader";

const [auctionId, customer, ...numbers] = process.argv.slice(2);
const [mw, price] = numbers.map(Number);
if (numbers.length !== 2 || !Number.isFinite(mw) || !Number.isFinite(price)) {
  console.error("usage: node bid.js AUCTION CUSTOMER MW PRICE");
  process.exit(2);
}

const contract = protoLoader.loadSync("gridclear/v1/service.proto", {
  includeDirs: [fileURLToPath(new URL("../../proto", import.meta.url))],
  defaults: true,
  longs: String,
});
const { MarketService } = grpc.loadPackageDefinition(contract).gridclear.v1;

const { GRIDCLEAR_SERVER, GRIDCLEAR_TOKEN, GRIDCLEAR_TLS_CA } = process.env;
const client = new MarketService(
  GRIDCLEAR_SERVER ?? "127.0.0.1:50051",
  GRIDCLEAR_TLS_CA
    ? grpc.credentials.createSsl(readFileSync(GRIDCLEAR_TLS_CA))
    : grpc.credentials.createInsecure(),
  // A large market's result passes gRPC's default of 4 MiB.
  { "grpc.max_receive_message_length": -1 },
);
const metadata = new grpc.Metadata();
if (GRIDCLEAR_TOKEN) metadata.set("authorization", `Bearer ${GRIDCLEAR_TOKEN}`);
const call = (method, request) => promisify(client[method]).call(client, request, metadata);

try {
  const receipt = await call("submitOrders", {
    auctionId,
    bids: [{ customer, blocks: [{ mw, price }] }], // no periods means all of them
    requestId: randomUUID(), // sent again under the same id, it would be applied once
  });
  console.log(`Accepted as change ${receipt.sequence}. Waiting for the result.`);

  const { result } = await call("waitResult", { auctionId });
  const schedule = result.customers.find(({ id }) => id === customer);
  schedule.mw.forEach((taken, t) => {
    console.log(`period ${t + 1}: ${taken.toFixed(1)} MW at ${result.prices[t].toFixed(2)}`);
  });
} catch (error) {
  console.error(`error: ${error.message}`);
  process.exitCode = 1;
} finally {
  client.close();
}
