import { stringify } from "yaml";

export type Format = "text" | "json" | "yaml";

export function serialize(value: unknown, format: "json" | "yaml"): string {
  return format === "json" ? JSON.stringify(value, null, 2) : toYaml(value).trimEnd();
}

export function toYaml(value: unknown): string {
  return stringify(value, { version: "1.1", lineWidth: 0, aliasDuplicateObjects: false });
}
