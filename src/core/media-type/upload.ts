// Looks at the start of an upload to learn its type, and then hands on all of its bytes.
// `detectType`, `checkUpload` and the `put` of both writable stores go through this file.
import type { Readable } from 'node:stream'
import { Budget } from '../../util/budget.ts'
import { closingStream, readRange } from '../content/compose.ts'
import { isSeekable } from '../content/description.ts'
import { IncomingBody } from '../content/incoming.ts'
import { bufferContent, checkNotTruncated, Lookahead } from '../content/sources.ts'
import type { AnyContent, Content, Span } from '../content/types.ts'
import { TypeRefused } from '../errors.ts'
import { admit, admitForNow } from './allow-list.ts'
import { isConfirmedByBytes, type ResolvedType } from './choose.ts'
import { MAX_ENCODED_SAMPLE_BYTES, sniffDecoded } from './encoded.ts'
import { Excerpts } from './excerpts.ts'
import type { Findings } from './findings.ts'
import { essenceOf, isText } from './kinds.ts'
import { namedType } from './named.ts'
import { findingsOf, type Naming, typeFromFindings, withoutCodingSuffixes } from './resolve.ts'
import { SNIFF_WINDOW_BYTES } from './sniff.ts'
import { hasUnseenTracks, withLateTracks } from './tracks.ts'

/**
 * The most bytes of a stream that are buffered to find its type. A stream that ends within this limit gets the same
 * type as a file with the same bytes.
 */
const MAX_LOOKAHEAD_BYTES = 4 * 1024 * 1024

/** Limits the bytes that all uploads in the process may buffer together while their types are being detected. */
const heldUploads = new Budget('uploads whose type must be found', 256 * 1024 * 1024)

export interface DetectedType {
  /** The media type as it would be sent in Content-Type. A text type includes its charset. */
  type: string
  /** Where the type came from. If the bytes and the filename agree on the type, the value is `'bytes'`. */
  from: 'bytes' | 'name' | 'default'
}

interface UploadOptions {
  naming: Naming
  maxSize?: number | null
  /** The Content-Encoding of the upload. The bytes are decoded to detect their type, but are passed on encoded. */
  encoding?: string | null
}

export class Upload {
  readonly #content: AnyContent
  readonly #source: unknown
  readonly #naming: Naming
  readonly #encoding: string | undefined
  readonly #body: IncomingBody
  readonly #lookahead: Lookahead
  /** The byte ranges of a stream that the sniffer tried to read, including ranges that had not been received yet. */
  readonly #sniffedSpans: Span[] = []
  #findings: Promise<Findings> | undefined
  /**
   * The type check that must still run when the upload ends. Some types can be proved only by the end of the file, so
   * such an upload is first accepted under the type that the client claimed. `excerpts` collects the bytes that the
   * check needs, and `confirm` throws if the claim was false.
   */
  #pending: { excerpts: Excerpts; confirm(findings: Findings): void } | undefined

  /**
   * `source` is the body as the app passed it, such as a request or a Buffer. `content` wraps `source` for reading.
   * This class closes `content`.
   */
  constructor(content: AnyContent, source: unknown, { naming, maxSize, encoding }: UploadOptions) {
    this.#content = content
    this.#source = source
    this.#encoding = encoding && !/^\s*identity\s*$/i.test(encoding) ? encoding : undefined
    this.#naming = this.#encoding ? withoutCodingSuffixes(naming) : naming
    this.#body = new IncomingBody(content, source, maxSize ?? undefined)
    this.#lookahead = new Lookahead({ stream: () => this.#body.read() }, new AbortController(), heldUploads)
  }

  /** Throws a 413 if the body announces a size above `maxSize`. */
  checkAnnouncedSize(): void {
    this.#body.checkAnnouncedSize()
  }

  /** Sniffs the start of the upload, once, and returns the result. Call this method before `chunks`. */
  findings(): Promise<Findings> {
    this.#findings ??= this.#sniff().finally(() => this.#lookahead.release())
    return this.#findings
  }

  /** Returns the type that follows from the upload's bytes and its filename. */
  async resolveType(): Promise<ResolvedType> {
    return typeFromFindings(await this.findings(), this.#naming)
  }

  /** Returns the result of `resolveType` in the public shape that `detectType` returns to apps. */
  async detect(): Promise<DetectedType> {
    const { header, step } = await this.resolveType()
    if (step === 'sniffed' || isConfirmedByBytes(await this.findings(), header)) return { type: header, from: 'bytes' }
    return { type: header, from: step === 'named' ? 'name' : 'default' }
  }

  /**
   * Returns the upload's type if the app's `accept` list allows it, and otherwise throws a 415. `declared` is the
   * Content-Type that the client sent.
   */
  async admit(list: readonly string[], declared: string | null | undefined): Promise<ResolvedType> {
    const findings = await this.findings()
    if (this.#lookahead.ended) checkNotTruncated(this.#source)
    const claims = { named: namedType(this.#naming.names), declared }
    const isEndUnseen = !isSeekable(this.#content) && !this.#lookahead.ended && !this.#encoding
    const provisional = isEndUnseen ? admitForNow(list, findings, claims) : undefined
    const admitted = provisional ?? admit(list, findings, claims)
    if (!admitted) throw this.#refusal(findings)
    const mayHideVideo = isEndUnseen && admitted.header.startsWith('audio/') && hasUnseenTracks(findings)
    if (provisional || mayHideVideo) {
      const confirm = (final: Findings): void => {
        if (admit(list, final, claims)?.header !== admitted.header) throw this.#refusal(final)
      }
      this.#pending = { excerpts: new Excerpts(this.#sniffedSpans), confirm }
    }
    return admitted
  }

  /**
   * Yields every byte. Throws instead of ending if the upload was too large, was cut short or was not of its claimed
   * type.
   */
  async *chunks(): AsyncGenerator<Buffer, void> {
    const pending = this.#pending
    for await (const batch of this.#batches()) {
      for (const chunk of batch) {
        pending?.excerpts.add(chunk)
        yield chunk
      }
    }
    checkNotTruncated(this.#source)
    pending?.confirm(await this.#sniffSeekable(pending.excerpts.toContent()))
  }

  /** Returns `chunks` as a stream. When the stream ends, fails or is destroyed, the upload is stopped. */
  toStream(): Readable {
    return closingStream(this.chunks(), (error) => this.#body.stop(error))
  }

  /** Runs `work`. If it fails, discards whatever the client is still sending, and then closes the source. */
  async stopOnFailure<Result>(work: () => Promise<Result>): Promise<Result> {
    try {
      return await work()
    } catch (error) {
      await this.#body.stop(error)
      throw error
    }
  }

  async *#batches(): AsyncGenerator<Buffer[], void> {
    yield this.#lookahead.held.splice(0)
    yield* this.#lookahead.rest()
  }

  /**
   * Returns the 415 error for a refused upload. The message names the type that the bytes show, because the client
   * already knows the type that it claimed. If the bytes are text in no recognized format, the message may name the
   * text type that the filename suggests.
   */
  #refusal(findings: Findings): Error {
    const { signature, weakSignature, hint } = findings
    const isPlainText = (signature ?? weakSignature ?? hint) === undefined && findings.nature === 'text'
    const named = typeFromFindings(findings, this.#naming).header
    const isNameTrue = isPlainText && isText(essenceOf(named))
    return new TypeRefused(isNameTrue ? named : typeFromFindings(findings, { names: [] }).header)
  }

  async #sniff(): Promise<Findings> {
    const content = this.#content
    if (isSeekable(content)) return this.#sniffSeekable(content)
    if (!this.#encoding) return this.#sniffStream()
    await this.#holdPast(MAX_ENCODED_SAMPLE_BYTES)
    return this.#sniffSeekable(bufferContent(this.#lookahead.held))
  }

  async #sniffSeekable(content: Content): Promise<Findings> {
    const decoded = this.#encoding ? await sniffDecoded(content, this.#encoding) : undefined
    return decoded ?? withLateTracks(await findingsOf(content, this.#naming, new AbortController()), content)
  }

  /**
   * Sniffs a stream, and buffers only as much of it as the sniffer asks for. A ZIP or compound (CFB) file is buffered
   * up to `MAX_LOOKAHEAD_BYTES`, because the directory that reveals the format may be at the end of the file.
   */
  async #sniffStream(): Promise<Findings> {
    const lookahead = this.#lookahead
    let failure: { error: unknown } | undefined
    const read = async (offset: number, length: number): Promise<Buffer> => {
      this.#sniffedSpans.push({ offset, length })
      if (offset + length > MAX_LOOKAHEAD_BYTES) return Buffer.alloc(length)
      await this.#holdPast(offset + length - 1).catch((error) => {
        failure ??= { error }
      })
      return readRange(bufferContent(lookahead.held), offset, length)
    }
    await lookahead.readPast(SNIFF_WINDOW_BYTES)
    const early = lookahead.ended ? undefined : await this.#sniffSeekable({ size: Number.POSITIVE_INFINITY, read })
    // Rethrow a read error here, because the sniffer ignores it. If the error were lost, the caller would receive a
    // truncated stream and no error.
    if (failure) throw failure.error
    if (early?.container === 'zip' || early?.container === 'cfb') await this.#holdPast(MAX_LOOKAHEAD_BYTES)
    return early && !lookahead.ended ? early : this.#sniffSeekable(bufferContent(lookahead.held))
  }

  /**
   * Buffers the stream until it ends or more than `limit` bytes have arrived. Throws a 503 if the memory budget is used
   * up, because sniffing fewer bytes instead would make the detected type depend on server load.
   */
  async #holdPast(limit: number): Promise<void> {
    if ((await this.#lookahead.readPast(limit)) === 'budget') throw heldUploads.refusal()
  }
}
