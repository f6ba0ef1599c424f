// Counts with the Node SDK, at its default retries, through the proxy whose URL is the argument.
// Prints how many increments were acknowledged, and how many ended in an error.
import { setTimeout } from "node:timers/promises";
import { DynamoDB } from "@aws-sdk/client-dynamodb";

const client = new DynamoDB({
  endpoint: process.argv[2],
  region: "us-east-1",
  credentials: { accessKeyId: "app", secretAccessKey: "secret" },
  requestHandler: { requestTimeout: 1000, throwOnRequestTimeout: true },
});

let [acknowledged, unknown] = [0, 0];
for (let number = 0; number < 40; number++) {
  try {
    await client.updateItem({
      TableName: "counters",
      Key: { id: { S: String(number) } },
      UpdateExpression: "ADD hits :one",
      ExpressionAttributeValues: { ":one": { N: "1" } },
    });
    acknowledged++;
  } catch (error) {
    console.error(`${number} ${error}`);
    unknown++;
    // Waits for the proxy to listen, so that a slow restart costs no more.
    while (!(await fetch(process.argv[2]).catch(() => null))) await setTimeout(10);
  }
}
console.log(`${acknowledged} ${unknown}`);
