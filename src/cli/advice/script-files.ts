import type { Container } from "../../api/objects.ts";
import { commandLine } from "../../sidecars/recognise.ts";

/** Reads how the scripts of a pod signal to each other through files. It matches text and parses no shell. */

/** A file that a script mentions, and whether the script does any work after that. */
export interface Mention {
  path: string;
  goesOn: boolean;
}

const keywords = /^(?:[\s(){}!"'\]]|(?:if|then|else|elif|fi|do|done|while|until)(?![\w-]))+/;
const noWork =
  /^(?:$|[#:[>\d]|\w+=|(?:p?kill|killall|exit|echo|printf|wait|sleep(?! +inf)|break|true|rm|touch|test|trap|set|EXIT)(?![\w-]))/;

function hasWork(script: string): boolean {
  return script.split(/[;\n&|]/).some((command) => !noWork.test(command.replace(keywords, "")));
}

/** Only the last few, since each is searched for in the other containers' scripts. */
function mentions(pattern: RegExp, container: Container): Mention[] {
  const script = commandLine(container);
  return [...script.matchAll(pattern)].slice(-10).map(({ 0: all, 1: path = "", index }) => ({
    path,
    goesOn: hasWork(script.slice(index + all.length)),
  }));
}

export function awaitedFiles(container: Container): Mention[] {
  if (!/\b(while|until|inotifywait)\b/.test(commandLine(container))) return [];
  return mentions(/(?:\[|\btest) +(?:! +)?-[efsS] +["']?([^\s"';\]]{1,200})/g, container);
}

// Each container is compared with every other one.
const written = new WeakMap<Container, Mention[]>();

export function writtenFiles(container: Container): Mention[] {
  const files = written.get(container) ?? findWrittenFiles(container);
  written.set(container, files);
  return files;
}

function findWrittenFiles(container: Container): Mention[] {
  const atExit = filesOnExit(container);
  return mentions(/(?:\btouch +|> *)["']?([/$](?!dev\/)[^\s"';&|)]{1,200})/g, container).map(({ path, goesOn }) => ({
    path,
    goesOn: goesOn && !atExit.includes(path),
  }));
}

export function filesOnExit(container: Container): string[] {
  return mentions(/\btrap\b[^\n]{0,80}?\btouch +["']?([^\s"';&|]{1,200})/g, container).map(({ path }) => path);
}

/** Containers may mount one volume at different paths, so only the last part of a path is compared. */
export function isSameFile(a: string, b: string): boolean {
  return a.split("/").at(-1) === b.split("/").at(-1);
}
