#!/usr/bin/env node
import { pino } from "pino";
import { loadKubeConfig } from "../kubeconfig/load.ts";
import { messageOf } from "../text.ts";
import { runOperator } from "./operator.ts";
import { parseSettings, usage } from "./settings.ts";

try {
  const settings = parseSettings(process.argv.slice(2), process.env);
  if (settings.help) {
    process.stdout.write(usage());
  } else {
    const stop = new AbortController();
    for (const signal of ["SIGTERM", "SIGINT"]) process.once(signal, () => stop.abort());
    const log = pino({
      level: settings.logLevel,
      base: undefined,
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (level) => ({ level }) },
    });
    await runOperator(settings, loadKubeConfig(settings, process.env), log, stop.signal);
    process.exit(0);
  }
} catch (error) {
  console.error(`tandem-operator: ${messageOf(error)}`);
  process.exit(1);
}
