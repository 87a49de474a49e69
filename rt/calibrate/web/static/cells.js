// Arithmetic on the cells of a table, and their text in a spreadsheet.
// A `grid` has `rows` of numbers as they are shown, and the break points `across` and `down`.

export class CellError extends Error {}

const mix = (one, other, share) => one + (other - one) * share;
const shareAt = (points, at, first, last) => (first === last ? 0 : (points[at] - points[first]) / (points[last] - points[first]));

// Between the four corners of `box`, or the two ends of a line, in proportion to the break points.
export function interpolated({ rows, across, down }, box, column, row) {
  const along = (line) => mix(line[box.left], line[box.right], shareAt(across, column, box.left, box.right));
  return mix(along(rows[box.top]), along(rows[box.bottom]), shareAt(down, row, box.top, box.bottom));
}

// Half-way to the straight lines between its neighbours, so a plane stays as it is, edges included.
export function smoothed(grid, column, row) {
  const boxes = [];
  if (column > 0 && column < grid.across.length - 1) boxes.push({ left: column - 1, right: column + 1, top: row, bottom: row });
  if (row > 0 && row < grid.down.length - 1) boxes.push({ left: column, right: column, top: row - 1, bottom: row + 1 });
  const own = grid.rows[row][column];
  return boxes.reduce((value, box) => value + (interpolated(grid, box, column, row) - own) / (2 * boxes.length), own);
}

// Rows of texts. Tabs part the cells, or else semicolons; nothing else does, as a comma may be decimal.
export function splitSheet(text) {
  const separator = text.includes("\t") ? "\t" : ";";
  const rows = text.replace(/[\r\n]+$/, "").split(/\r\n|\r|\n/).map((line) => line.split(separator).map((cell) => cell.trim().replace("−", "-")));
  if (rows.some((row) => row.length !== rows[0].length)) throw new CellError("the pasted rows differ in length");
  return rows;
}

// Texts of numbers, each with a decimal point and perhaps a unit. What could be misread is refused.
export function readNumbers(rows) {
  const cells = rows.flat();
  const commas = cells.filter((cell) => cell.includes(","));
  const mayBeThousands = (cell) => /^[-+]?[1-9]\d{0,2}(,\d{3})+(?!\d)/.test(cell);
  if (commas.length && (commas.every(mayBeThousands) || cells.some((cell) => cell.includes(".")))) {
    throw new CellError(`the comma in "${commas[0]}" may part thousands or decimals; paste numbers with a decimal point only`);
  }
  return rows.map((cellsOfRow, row) => cellsOfRow.map((cell, column) => {
    const text = cell.replace(",", ".");
    if (/^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?(\s*[%°a-zµ].*)?$/i.test(text)) return text;
    throw new CellError(`row ${row + 1}, column ${column + 1} of the pasted cells is ${cell ? `"${cell}", which is no number` : "empty"}`);
  }));
}
