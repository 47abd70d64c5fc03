const TYPES = {
  b1: Uint8Array,
  u1: Uint8Array,
  i1: Int8Array,
  u2: Uint16Array,
  i2: Int16Array,
  u4: Uint32Array,
  i4: Int32Array,
  f4: Float32Array,
  f8: Float64Array,
};

/** Returns {data, shape} from a .npy file as the service writes them: version 1, in C order. */
export function parseNpy(buffer) {
  const start = 10 + new DataView(buffer).getUint16(8, true);
  const header = new TextDecoder().decode(new Uint8Array(buffer, 10, start - 10));
  const Type = TYPES[header.match(/'descr': '[<|](\w+)'/)?.[1]];
  if (!Type || !header.includes("'fortran_order': False")) {
    throw new TypeError(`cannot show an array of ${header.trim()}`);
  }
  const shape = header.match(/'shape': \((.*?)\)/)[1].match(/\d+/g);
  return { data: new Type(buffer, start), shape: shape.map(Number) };
}

const FILE_HEADER = 0x04034b50;

/** Returns the files of an .npz as the service writes them: uncompressed, with their sizes first. */
export function unzip(buffer) {
  const [view, files] = [new DataView(buffer), new Map()];
  for (let at = 0; view.getUint32(at, true) === FILE_HEADER; ) {
    const [nameLength, extraLength] = [26, 28].map((field) => view.getUint16(at + field, true));
    const name = new TextDecoder().decode(new Uint8Array(buffer, at + 30, nameLength));
    const start = at + 30 + nameLength + extraLength;
    at = start + view.getUint32(at + 18, true);
    files.set(name, buffer.slice(start, at));
  }
  return files;
}
