import { globSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { root } from "../../hack/lib/process.ts";

export const read = (file: string): string => readFileSync(join(root, file), "utf8");

/** The files that match, from the repository's root. */
export const files = (...patterns: string[]): string[] => globSync(patterns, { cwd: root }).toSorted();

export const pages = files("*.md", "{docs,deploy,manifests,agent,hack,src,test}/**/*.md");

export function table(header: string[], rows: string[][]): string {
  const line = (cells: string[]) => `| ${cells.join(" | ")} |`;
  return [line(header), `|${"---|".repeat(header.length)}`, ...rows.map(line)].join("\n");
}

export const code = (text: string): string => `\`${text}\``;
