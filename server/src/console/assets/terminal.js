// Turns what a program printed into the text that a terminal would show, without colours.

/* eslint-disable no-control-regex */

/** A control sequence, a string such as a title or a link, another escape, or a character. An escape may be cut short. */
const TOKENS = /\x1b\[([0-?]*)[ -/]*([@-~]|$)|\x1b\][^\x07\x1b\n]*\x07?|\x1b[ -/]*(?:[0-~]|$)|([^])/gu;
/** Controls but the tab, and the marks that reorder text. */
const UNSAFE = /[^\P{Cc}\t]|[\u202a-\u202e\u2066-\u2069]/gu;
/** How far a line is padded to reach the cursor. It bounds what a few bytes can draw. */
const WIDTH = 200;

/** @param {string} printed */
export function asOnTerminal(printed) {
  /** @type {string[][]} */
  const lines = [[]];
  let [row, column] = [0, 0];
  for (const [, parameter, command, character] of printed.matchAll(TOKENS)) {
    const line = lines[row];
    const number = parseInt(parameter) || 0;
    const steps = number || 1;
    if (character === "\n") {
      [row, column] = [row + 1, 0];
      lines[row] ??= [];
    } else if (character === "\r") column = 0;
    else if (character === "\b" || command === "D") column = Math.max(0, column - steps);
    else if (character) {
      while (line.length < Math.min(column, WIDTH)) line.push(" ");
      column = Math.min(column, line.length);
      line[column++] = character;
    } else if (command === "C") column += steps;
    else if (command === "G") column = steps - 1;
    else if (command === "A" || command === "F") row = Math.max(0, row - steps);
    else if (command === "B" || command === "E") row = Math.min(lines.length - 1, row + steps);
    else if (command === "K" && number === 1) line.fill(" ", 0, column + 1);
    else if (command === "K") line.splice(number === 2 ? 0 : column);
    // Only clearing below the cursor is followed: what a cleared screen held is still worth reading.
    else if (command === "J" && number === 0) {
      line.splice(column);
      lines.splice(row + 1);
    }
    if (command === "E" || command === "F") column = 0;
  }
  const spellOut = (/** @type {string} */ mark) => `\\u{${mark.charCodeAt(0).toString(16)}}`;
  return lines.map((line) => line.join("").replace(UNSAFE, spellOut)).join("\n");
}
