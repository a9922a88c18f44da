import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { root, until } from "./process.ts";

type Ports = Record<"webhook" | "metrics" | "status", number>;

export interface LocalOperator {
  pid: number;
  ports: Ports;
  log(): string;
  get(path: string): Promise<Response>;
  metrics(): Promise<string>;
  /** Resolves to the exit code. */
  stop(): Promise<number>;
}

/** The operator as a process of this machine, listening on loopback only. */
export async function startLocalOperator(
  kubeconfig: string,
  command = [process.execPath, join(root, "src/operator/main.ts")],
): Promise<LocalOperator> {
  const ports = ["webhook", "metrics", "status"].map((name) => `--${name}-port=0`);
  const [program = "", ...args] = command;
  const child = spawn(
    program,
    [...args, ...ports, "--bind-address=127.0.0.1", "--drain=0", `--kubeconfig=${kubeconfig}`],
    {
      env: { ...process.env, TANDEM_AGENT_IMAGE: "tandem-agent:local" },
      stdio: ["ignore", "pipe", "inherit"],
    },
  );
  const exited = once(child, "exit");
  let log = "";
  // Only the start is kept: a benchmark makes it say a lot.
  child.stdout.on("data", (text) => (log += log.length < 1e6 ? text : ""));
  const started = await until(
    "the operator to start",
    () => log.split("\n").find((line) => line.includes('"started"')),
    30_000,
    10,
  );
  const bound: Ports = JSON.parse(started).ports;
  return {
    pid: child.pid ?? 0,
    ports: bound,
    log: () => log,
    get: (path: string) => fetch(`http://127.0.0.1:${bound.metrics}${path}`),
    metrics: async () => (await fetch(`http://127.0.0.1:${bound.metrics}/metrics`)).text(),
    async stop(): Promise<number> {
      child.kill("SIGTERM");
      return (await exited)[0];
    },
  };
}

export function loopbackKubeconfig(port: number): string {
  return JSON.stringify({
    "current-context": "loopback",
    clusters: [{ name: "loopback", cluster: { server: `http://127.0.0.1:${port}`, "insecure-skip-tls-verify": true } }],
    users: [{ name: "nobody", user: {} }],
    contexts: [{ name: "loopback", context: { cluster: "loopback", user: "nobody" } }],
  });
}
