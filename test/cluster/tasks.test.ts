import { join } from "node:path";
import { describe, expect } from "vitest";
import { root } from "../../hack/lib/process.ts";
import { read } from "../docs/pages.ts";
import { type Scenario, test } from "./scenario.ts";

/** Runs one block of commands from a page of docs/tasks, and returns the output of the last. */
async function follow(s: Scenario, task: string, block = 0): Promise<string> {
  const [, script = ""] = [...read(`docs/tasks/${task}.md`).matchAll(/```sh\n(.*?)```/gs)][block] ?? [];
  const inScenario = (word: string) => (word.startsWith("manifests/") ? join(root, word) : word);
  let output = "";
  for (const line of script.trim().split(/\s*\n\s*/)) {
    const [program, ...words] = line.replaceAll("billing", s.namespace).split(" ");
    expect(program).toBe("kubectl");
    output = await s.kubectl(words.map(inScenario));
  }
  return output;
}

describe.concurrent("the manual's tasks", () => {
  test("end a CronJob's proxy", async ({ s }) => {
    await follow(s, "end-a-cronjobs-proxy");
    expect(await s.ended("sentinel")).toMatchObject({ condition: "Complete", codes: { report: 0, haproxy: 0 } });
    expect(await s.warnings()).toEqual([]);
  });

  test("wait for a proxy", async ({ s }) => {
    await follow(s, "wait-for-a-proxy");
    const { condition, log } = await s.ended("wait-for-proxy");
    expect([condition, await log("report")]).toEqual(["Complete", expect.stringContaining("hello from HAProxy")]);
    expect(await s.warnings()).toEqual([]);
  });

  test("flush logs", async ({ s }) => {
    await follow(s, "flush-logs");
    const { condition, log } = await s.ended("flush-logs");
    expect([condition, await log("shipper")]).toEqual(["Complete", expect.stringContaining("the last line")]);
    expect(await s.warnings()).toEqual([]);
  });

  test("retry together", async ({ s }) => {
    await follow(s, "retry-together");
    expect(await s.ended("retry")).toMatchObject({ condition: "Complete", restarts: { report: 1, haproxy: 1 } });
    expect((await s.get("jobs", "retry")).spec.backoffLimit).toBe(4);
  });

  test("fail a Job that cannot start", async ({ s }) => {
    await follow(s, "fail-a-job-that-cannot-start");
    expect((await s.ended("cannot-start")).condition).toBe("Failed");
    expect(await s.event("StartDeadlineExceeded", "Job")).toMatch(
      /secret "missing" not found.* See docs\/troubleshooting\.md#startdeadlineexceeded\.$/,
    );
  });

  test("roll out over a fleet", async ({ s }) => {
    const step = (block: number) => follow(s, "roll-out-over-a-fleet", block);
    await step(0);
    await step(1);
    expect(await s.event("SidecarStuck", "CronJob")).toContain("under audit");
    expect(await step(2)).toContain("haproxy");
    await step(3);
    expect((await s.ended("without-tandem")).condition).toBe("Complete");
  });
});
