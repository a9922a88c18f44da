import { spawn } from "node:child_process";
import fs from "node:fs";
import { join } from "node:path";
import { test as base } from "vitest";
import { until } from "../../hack/lib/process.ts";
import type { Shape } from "../../hack/lib/workloads.ts";
import { scratchFolder } from "../support/folder.ts";
import { injected } from "../support/planning.ts";
import { agentProgram, emulated } from "./build.ts";

export const container = (name: string, more: object = {}) => ({ name, command: ["x"], ...more });

/** A folder laid out like a pod's volumes, in which the real agent runs real processes. */
export class Sandbox {
  readonly root: string;
  readonly agent: string;
  readonly #cleanUps: (() => void)[] = [];

  constructor() {
    this.root = scratchFolder((cleanUp) => this.#cleanUps.push(cleanUp));
    this.agent = this.path("bin/tandem-agent");
    for (const folder of ["bin", "state", "pod"]) fs.mkdirSync(this.path(folder));
    fs.symlinkSync(agentProgram, this.agent);
  }

  path(name: string): string {
    return join(this.root, name);
  }

  read(name: string): string {
    return fs.existsSync(this.path(name)) ? fs.readFileSync(this.path(name), "utf8") : "";
  }

  write(name: string, text = ""): void {
    fs.writeFileSync(this.path(name), text);
  }

  appears(name: string): Promise<boolean> {
    return until(name, () => fs.existsSync(this.path(name)), 30_000, 5);
  }

  until(name: string, text: string): Promise<boolean> {
    return until(`${text} in ${name}`, () => this.read(name).includes(text), 30_000, 5);
  }

  /** Writes the plan that the webhook would. By default it has a primary p and a sidecar s. */
  plan({ containers = [container("p"), container("s")], tandem, ...shape }: Partial<Shape> = {}): void {
    const withMessages = containers.map((c: any) => ({ ...c, terminationMessagePath: this.path(`message.${c.name}`) }));
    for (const { terminationMessagePath } of withMessages) fs.writeFileSync(terminationMessagePath, "");
    const { pod } = injected({ ...shape, containers: withMessages, tandem: { primary: "p", ...tandem } });
    this.write("pod/plan", pod.metadata.annotations["status.tandem.job/plan"]);
  }

  /** Changes the plan by hand, as for a field that only some operators write. */
  amend(change: (plan: any) => void): void {
    const plan = JSON.parse(this.read("pod/plan"));
    change(plan);
    this.write("pod/plan", JSON.stringify(plan));
  }

  spawn(command: string[]) {
    const child = spawn(command[0] ?? "", command.slice(1), { cwd: this.root, detached: true });
    const output = { stdout: "", stderr: "" };
    child.stdout.on("data", (text) => (output.stdout += text));
    child.stderr.on("data", (text) => (output.stderr = withoutEmulatorNoise(output.stderr + text)));
    /** As the runtime does, this ends the agent and all that is below it. */
    const killWhole = () => {
      if (child.exitCode !== null || child.signalCode !== null || !child.kill("SIGSTOP")) return;
      const below = descendantsOf(child.pid ?? 0);
      child.kill("SIGKILL");
      for (const pid of below) killIfAlive(pid);
    };
    this.#cleanUps.unshift(killWhole);
    const code = new Promise<number>((resolve) => child.on("exit", (exit) => resolve(exit ?? 137)));
    const closed = new Promise((resolve) => child.on("close", resolve));
    return { child, output, code, killWhole, done: async () => ({ code: await closed.then(() => code), ...output }) };
  }

  run(name: string, script: string) {
    return this.spawn([this.agent, "run", name, "--", "sh", "-c", script]);
  }

  close(): void {
    for (const cleanUp of this.#cleanUps) cleanUp();
  }
}

/** qemu-user 7.2 refuses PR_SET_CHILD_SUBREAPER, and the agent says so at each start. */
const withoutEmulatorNoise = (log: string) =>
  emulated ? log.replace("tandem: cannot adopt orphans: invalid argument\n", "") : log;

function descendantsOf(pid: number): number[] {
  try {
    const children = fs
      .readdirSync(`/proc/${pid}/task`)
      .flatMap((task) => fs.readFileSync(`/proc/${pid}/task/${task}/children`, "utf8").split(" "));
    return children.filter(Boolean).flatMap((child) => [Number(child), ...descendantsOf(Number(child))]);
  } catch {
    return [];
  }
}

function killIfAlive(pid: number): void {
  try {
    process.kill(pid, "SIGKILL");
  } catch {
    // It has exited by itself.
  }
}

export const test = base.extend<{ box: Sandbox }>({
  box: async ({ onTestFinished }, use) => {
    const box = new Sandbox();
    onTestFinished(() => box.close());
    await use(box);
  },
});

/** With no runtime to end leftovers, the scripts end by themselves once their folder has gone. */
export const waitsFor = (file: string) => `until [ -e ${file} ] || [ ! -d bin ]; do sleep 0.02; done`;
export const stays = waitsFor("never");
export const answersTerm = (code: number) => `trap 'echo TERM >> marks; exit ${code}' TERM; touch up; ${stays}`;
