import { type ClusterFlags, connect, scopeText } from "../cluster/connection.ts";
import { survey } from "../cluster/survey.ts";
import { type Format, serialize } from "../output/serialize.ts";
import { describeNamespaces, describeWorkloads } from "../reports/namespace-report.ts";
import { type CommandOf, describeBlocked, describeStuck } from "../reports/stuck-report.ts";

export interface ScanFlags extends ClusterFlags {
  output: Format;
  olderThan: number;
  preview?: boolean;
}

export async function scan(flags: ScanFlags): Promise<void> {
  const { output } = flags;
  const connection = await connect(flags);
  const found = await survey(connection, flags.preview ?? false);
  if (flags.preview)
    return console.log(output === "text" ? describeWorkloads(found).join("\n") : serialize(found.namespaces, output));
  const longest = <T extends { stuckSeconds: number }>(pods: T[]): T[] =>
    pods
      .filter(({ stuckSeconds }) => stuckSeconds * 1000 >= flags.olderThan)
      .toSorted((a, b) => b.stuckSeconds - a.stuckSeconds);
  const [stuck, blocked] = [longest(found.stuck), longest(found.blocked)];
  const target = Object.entries({ kubeconfig: flags.kubeconfig, context: flags.context }).flatMap(([flag, value]) =>
    value ? [`--${flag}`, value] : [],
  );
  const commandOf: CommandOf = (args) => ["kubectl", ...args, ...target].map(shellWord).join(" ");
  if (output !== "text") {
    // Scripts read these three fields of every entry.
    const rest = blocked.map((pod) => ({
      ...pod,
      ended: [],
      waitingFor: pod.container ? [pod.container] : [],
      fixes: [],
    }));
    return console.log(
      serialize([...stuck.map((pod) => ({ ...pod, fixes: pod.fixes.map(commandOf) })), ...rest], output),
    );
  }
  const none = `No Job is stuck behind a sidecar${blocked.length === 0 ? ", or unable to start," : ""} ${scopeText(connection)}.`;
  // The commands come last, so that they can be copied in one piece.
  const sections = [
    describeNamespaces({ ...found, stuck }),
    describeBlocked(blocked),
    stuck.length > 0 ? describeStuck(stuck, commandOf) : [none],
  ];
  console.log(
    sections
      .filter((lines) => lines.length > 0)
      .map((lines) => lines.join("\n"))
      .join("\n\n"),
  );
}

function shellWord(word: string): string {
  return /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;
}
