import { Command, Option } from "commander";
import { borrowCluster } from "../cluster/cluster.ts";
import { withBatchOptions } from "../jobgen/batch.ts";
import { runProgram, wholeNumber } from "../lib/flags.ts";
import { type Comparison, compare, type Result, summary } from "./compare.ts";

/** The indexes under each cause and each harm. */
function printIndexes(results: Result[]): void {
  const labelled = results.flatMap(({ index, verdict }) => {
    if ("causes" in verdict) return verdict.causes.map((name) => ({ index, label: `${verdict.kind}: ${name}` }));
    if (verdict.kind === "finding") return verdict.harms.map((harm) => ({ index, label: `HARM: ${harm}` }));
    return verdict.kind === "inconclusive" ? [{ index, label: "inconclusive" }] : [];
  });
  for (const [label, members] of Map.groupBy(labelled, ({ label }) => label))
    console.log(`  ${label}: ${members.map(({ index }) => index).join(",")}`);
}

async function main(comparison: Comparison): Promise<void> {
  const giveBack = await borrowCluster("namespaces");
  try {
    console.error(`Comparing with seed ${comparison.seed}...`);
    const { results, seconds } = await compare(comparison);
    console.log(`Seed ${comparison.seed}: ${results.length} pairs of Jobs in ${seconds} s; ${summary(results)}.`);
    printIndexes(results);
    if (results.some(({ verdict }) => verdict.kind === "finding")) process.exitCode = 1;
  } finally {
    await giveBack();
  }
}

await runProgram(
  withBatchOptions(new Command("npm run compare --"), { runs: 100, concurrency: 12 })
    .description("Run generated Jobs with and without the annotation. Exit with 1 if it did any of them harm.")
    .addOption(new Option("--strategy <name>", "put every Job under it, and accept no limit").choices(["watch"]))
    .option(
      "--timeout <seconds>",
      "how long a Job may make no progress before it counts as hung",
      wholeNumber(10, 3600),
      150,
    )
    .action(main),
);
