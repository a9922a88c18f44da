import fs from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { stringify } from "yaml";
import { allContainers } from "../../src/api/objects.ts";
import { pathOf } from "../../src/kube/paths.ts";
import { printable } from "../../src/text.ts";
import { readLog } from "../lib/watcher.ts";
import type { Outcome } from "./outcome.ts";
import type { Trial } from "./trial.ts";

const routine = new Set(["Scheduled", "Pulled", "Created", "Started"]);
const indented = (title: string, lines: string[]): string[] => [
  `  ${title}:`,
  ...lines.map((line) => `    ${printable(line, 400)}`),
];

const withoutRepeats = (lines: string[]): string[] => lines.filter((line, n) => line !== lines[n - 1]);

/** The outcome, the journal, the events, and the logs of the pods that are still there. */
export async function describeTrial(trial: Trial, outcome: Outcome): Promise<string> {
  const events = [...trial.record.events.values()]
    .filter(
      ({ reason, involvedObject, source }) =>
        !routine.has(reason) && (involvedObject.kind === "Pod" || source?.component !== "tandem"),
    )
    .map(({ reason, message }) => `${reason}: ${message}`);
  return [
    `${trial.name}: ${JSON.stringify({ ...outcome, reasons: undefined, warnings: undefined })}`,
    ...indented("journal", withoutRepeats(trial.record.journal).slice(0, 60)),
    ...indented("events", events.slice(0, 40)),
    ...indented("logs", await logsOf(trial)),
  ].join("\n");
}

async function logsOf({ lab, record }: Trial): Promise<string[]> {
  const lines: string[] = [];
  for (const { pod } of [...record.pods.values()].filter(({ gone }) => !gone)) {
    for (const { name } of allContainers(pod.spec)) {
      // A container that never ran has no log.
      const log = await readLog(pathOf("pods", lab.namespace, pod.metadata?.name), {
        container: name,
        tailLines: "15",
      }).catch(() => []);
      lines.push(...log.map((line) => `${name}: ${line}`));
    }
  }
  return lines;
}

/** Returns the file, which outlives the cluster. */
export function saveManifests(label: string, trials: Trial[]): string {
  const file = join(fs.mkdtempSync(join(tmpdir(), "tandem-")), `${label}.yaml`);
  const documents = trials.map(({ manifest }) => stringify(manifest, { aliasDuplicateObjects: false, lineWidth: 0 }));
  fs.writeFileSync(file, documents.join("---\n"));
  return file;
}
