import { stringify } from "yaml";
import { type Annotation, annotations } from "../../src/config/annotations.ts";
import { code, table } from "./pages.ts";

/** The reference's index of annotations, and its entry for each. */

export const entries = Object.entries<Annotation>(annotations);

export function keysOf(option: string, { scopes }: Annotation, container = "NAME"): string[] {
  return scopes.map((scope) => (scope === "pod" ? `tandem.job/${option}` : `${option}.tandem.job/${container}`));
}

export function exampleOf(option: string, annotation: Annotation): string {
  return stringify(
    { [keysOf(option, annotation, "proxy").at(-1) ?? ""]: annotation.example },
    { version: "1.1" },
  ).trim();
}

export function annotationsSection(): string {
  const index = entries.map(([option, annotation]) => [
    keysOf(option, annotation)
      .map((key) => `[${code(key)}](#${option})`)
      .join("<br>"),
    annotation.default,
    annotation.notOnNamespace ? "no" : "yes",
    annotation.onlyUnder?.map(code).join(", ") ?? "all",
  ]);
  return [
    table(["Key", "Default", "On a namespace too", "Strategies"], index),
    ...entries.map(
      ([option, annotation]) =>
        `### ${code(option)}\n\n${annotation.meaning}\n\nExample: ${code(exampleOf(option, annotation))}`,
    ),
  ].join("\n\n");
}
