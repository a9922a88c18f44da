import { statusOf } from "../../hack/lib/pods.ts";
import * as make from "../../hack/lib/workloads.ts";
import { Scenario } from "../cluster/scenario.ts";

const server = `
  const lines = new Set();
  const keep = (input) => require("readline").createInterface({ input }).on("line", (line) => lines.add(line));
  require("net").createServer((socket) => keep(socket.on("error", () => {})).on("error", () => {})).listen(514);
  require("http").createServer((request, response) => {
    if (request.method === "POST") return keep(request).on("close", () => response.end());
    response.end(String([...lines].filter((line) => line.includes(request.url.slice(1))).length));
  }).listen(80);
  process.on("SIGTERM", () => process.exit(0))`;

/** Where sidecars send their data, outside their pods. It keeps the lines of TCP streams on port 514, and of POSTs on port 80. */
export class Backend extends Scenario {
  address = "";

  override async open(): Promise<void> {
    await super.open();
    const readinessProbe = { tcpSocket: { port: 80 }, periodSeconds: 1 };
    await this.create(make.pod({ containers: [make.node("backend", server, { readinessProbe })] }));
    const { status } = await this.podWhere("the backend", (pod) => statusOf(pod, "backend")?.ready, "pod");
    this.address = status.podIP;
  }

  /** How many different lines have arrived that hold the word. */
  async count(word: string): Promise<number> {
    return Number(await this.kubectl(["get", "--raw", `${this.path("pods")}/pod:80/proxy/${word}`]));
  }
}
