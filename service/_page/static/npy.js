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
