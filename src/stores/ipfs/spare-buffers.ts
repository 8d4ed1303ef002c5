/** The buffers of one long read. A new one for each block costs more in garbage collection than hashing does. */
export class SpareBuffers {
  readonly #lent = new WeakSet<ArrayBufferLike>()
  readonly #idle: Buffer[] = []

  /** With leftovers in it. */
  take(length: number): Buffer {
    const idle = this.#idle.pop()
    const buffer = idle?.length === length ? idle : Buffer.allocUnsafeSlow(length)
    this.#lent.add(buffer.buffer)
    return buffer
  }

  /** Chunks of any other memory, such as a cached block, are left alone. */
  recycle({ buffer }: Uint8Array): void {
    if (this.#lent.delete(buffer)) this.#idle.push(Buffer.from(buffer))
  }
}
