import { printable } from "../../text.ts";
import { paint } from "../output/terminal.ts";

/** One line of the report. Only `fail` makes the command exit with 1. */
export interface Line {
  level: "ok" | "warn" | "fail" | "skip";
  text: string;
  fix?: string;
}

export const ok = (text: string): Line => ({ level: "ok", text });
export const skip = (text: string): Line => ({ level: "skip", text });
export const warn = (text: string, fix: string): Line => ({ level: "warn", text, fix });
export const fail = (text: string, fix: string): Line => ({ level: "fail", text, fix });

const colours = { ok: "green", warn: "yellow", fail: "red", skip: "dim" } as const;

export function format(topic: string, { level, text, fix }: Line): string {
  const first = `${paint(colours[level], level.padEnd(4))}  ${topic.padEnd(12)}  ${printable(text)}`;
  return fix ? `${first}\n${"fix:".padStart(18)}  ${printable(fix)}` : first;
}
