import { styleText } from "node:util";
import type { Findings } from "../../inject/workload.ts";
import { printable } from "../../text.ts";

type Style = "bold" | "dim" | "red" | "green" | "yellow" | "cyan";

export function paint(style: Style, text: string, stream: NodeJS.WriteStream = process.stdout): string {
  return stream.isTTY && stream.hasColors() ? styleText(style, text, { validateStream: false }) : text;
}

export function table(header: string[], rows: string[][]): string {
  const cells = [header, ...rows.map((row) => row.map((cell) => printable(cell || "-", 200)))];
  const widths = header.map((_, column) => cells.reduce((width, row) => Math.max(width, row[column]?.length ?? 0), 0));
  const lines = cells.map((row) =>
    row
      .map((cell, column) => cell.padEnd(widths[column] ?? 0))
      .join("   ")
      .trimEnd(),
  );
  return lines.map((line, index) => (index === 0 ? paint("bold", line) : line)).join("\n");
}

export function age(ms: number): string {
  const seconds = Math.max(Math.floor(ms / 1000), 0);
  if (seconds < 120) return `${seconds}s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)}m`;
  return seconds < 172_800 ? `${Math.floor(seconds / 3600)}h` : `${Math.floor(seconds / 86_400)}d`;
}

export function findingLines({ errors, warnings }: Findings, stream: NodeJS.WriteStream): string[] {
  return [
    ...errors.map((text) => `${paint("red", "error:", stream)} ${text}`),
    ...warnings.map((text) => `${paint("yellow", "warning:", stream)} ${text}`),
  ];
}

/** A list item, folded to fit a terminal. In a pipe it stays on one line, for grep. */
export function bullet(text: string): string[] {
  const width = process.stdout.isTTY ? Math.max((process.stdout.columns || 80) - 7, 40) : text.length;
  const lines = text.match(new RegExp(`\\S.{0,${width - 1}}(?= |$)|\\S+`, "g")) ?? [];
  return lines.map((line, index) => `  ${index === 0 ? "-" : " "} ${line}`);
}
