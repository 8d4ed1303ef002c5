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
import { namedType } from './named.ts'
import { findingsOf, type Naming, typeFromFindings, withoutCodingSuffixes } from './resolve.ts'
import { SNIFF_WINDOW_BYTES } from './sniff.ts'

/** The most that is held of a stream. A stream that ends within this is typed just as a file is. */
const MAX_LOOKAHEAD_BYTES = 4 * 1024 * 1024

/** The bytes that all the uploads of the process hold while their types are being found. */
const heldUploads = new Budget('uploads whose type must be found', 256 * 1024 * 1024)

export interface DetectedType {
  /** The value that would be sent as Content-Type, so a text type includes its charset. */
  type: string
  /** What decided the type. The value is `'bytes'` whenever the bytes show the type or confirm the name. */
  from: 'bytes' | 'name' | 'default'
}

interface UploadOptions {
  naming: Naming
  maxSize?: number | null
  /** The Content-Encoding of the bytes. It is undone for sniffing only. */
  encoding?: string | null
}

export class Upload {
  readonly #content: AnyContent
  readonly #source: unknown
  readonly #naming: Naming
  readonly #encoding: string | undefined
  readonly #body: IncomingBody
  readonly #lookahead: Lookahead
  /** The parts of a stream that the sniffer has asked for, whether or not they had arrived. */
  readonly #sniffedSpans: Span[] = []
  #findings: Promise<Findings> | undefined
  /** Set if the type was admitted on the client's word. `confirm` throws unless the end of the file bears it out. */
  #pending: { excerpts: Excerpts; confirm(findings: Findings): void } | undefined

  /** `source` is the value that the app passed, and `content` is the same value as content. The upload closes it. */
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

  /** Returns what the bytes say of their type. It must be called before `chunks`. */
  findings(): Promise<Findings> {
    this.#findings ??= this.#sniff().finally(() => this.#lookahead.release())
    return this.#findings
  }

  /** Returns the type that the bytes and the names give. */
  async resolveType(): Promise<ResolvedType> {
    return typeFromFindings(await this.findings(), this.#naming)
  }

  /** Returns the same type in the form that apps get it. */
  async detect(): Promise<DetectedType> {
    const { header, step } = await this.resolveType()
    if (step === 'sniffed' || isConfirmedByBytes(await this.findings(), header)) return { type: header, from: 'bytes' }
    return { type: header, from: step === 'named' ? 'name' : 'default' }
  }

  /** Returns the type under which `list` admits the upload, or throws a 415. `declared` is the client's Content-Type. */
  async admit(list: readonly string[], declared: string | null | undefined): Promise<ResolvedType> {
    const findings = await this.findings()
    if (this.#lookahead.ended) checkNotTruncated(this.#source)
    const claims = { named: namedType(this.#naming.names), declared }
    const isEndUnseen = !isSeekable(this.#content) && !this.#lookahead.ended && !this.#encoding
    const provisional = isEndUnseen ? admitForNow(list, findings, claims) : undefined
    if (provisional) {
      const confirm = (final: Findings): void => {
        if (admit(list, final, claims)?.header !== provisional.header) throw this.#refusal(final)
      }
      this.#pending = { excerpts: new Excerpts(this.#sniffedSpans), confirm }
    }
    const admitted = provisional ?? admit(list, findings, claims)
    if (!admitted) throw this.#refusal(findings)
    return admitted
  }

  /** Yields every byte. It throws in place of ending if the upload was too large, cut short or not of its claimed type. */
  async *chunks(): AsyncGenerator<Buffer, void> {
    const pending = this.#pending
    for await (const batch of this.#batches()) {
      for (const chunk of batch) {
        pending?.excerpts.add(chunk)
        yield chunk
      }
    }
    checkNotTruncated(this.#source)
    pending?.confirm(await findingsOf(pending.excerpts.toContent(), this.#naming, new AbortController()))
  }

  /** Returns `chunks` as a stream, which stops the upload when it ends, fails or is destroyed. */
  toStream(): Readable {
    return closingStream(this.chunks(), (error) => this.#body.stop(error))
  }

  /** Runs `work`. If that fails, the source is closed, after the rest of a client's request has been discarded. */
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

  /** The message names what the bytes are, because the client already knows what it called them. */
  #refusal(findings: Findings): Error {
    const { signature, weakSignature, hint } = findings
    const isRecognised = (signature ?? weakSignature ?? hint) !== undefined || findings.nature !== 'text'
    return new TypeRefused(typeFromFindings(findings, isRecognised ? { names: [] } : this.#naming).header)
  }

  async #sniff(): Promise<Findings> {
    const content = this.#content
    if (isSeekable(content)) return this.#sniffSeekable(content)
    if (!this.#encoding) return this.#sniffStream()
    await this.#holdPast(MAX_ENCODED_SAMPLE_BYTES)
    return this.#sniffSeekable(bufferContent(this.#lookahead.held))
  }

  #sniffSeekable(content: Content): Promise<Findings> {
    if (this.#encoding) return sniffDecoded(content, this.#encoding)
    return findingsOf(content, this.#naming, new AbortController())
  }

  /** Reads no further than the sniffer asks. A container is the exception, because its directory may be at its end. */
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
    // The sniffer carries on after a failed read, but the caller must not get a stream that lacks its end.
    if (failure) throw failure.error
    if (early?.container === 'zip' || early?.container === 'cfb') await this.#holdPast(MAX_LOOKAHEAD_BYTES)
    return early && !lookahead.ended ? early : this.#sniffSeekable(bufferContent(lookahead.held))
  }

  /** Throws a 503 if the process has no room for the bytes, because load must not change a type. */
  async #holdPast(limit: number): Promise<void> {
    if ((await this.#lookahead.readPast(limit)) === 'budget') throw heldUploads.refusal()
  }
}
