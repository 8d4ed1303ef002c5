// Lists signatures of binary formats, one per row. They supplement or correct the file-type package. The patterns are
// matched against the sample decoded as Latin-1.
import type { Row } from './findings.ts'

const OGG = /^OggS\0/
const EBML = /^\x1aE\xdf\xa3/
const WEBM = /^.{5,64}B\x82.{1,8}webm/s
const MATROSKA = /^.{5,64}B\x82.{1,8}matroska/s
/** Matches the codec of a video track in Matroska. */
export const VIDEO_CODEC = /\x86[\x83-\xa0]V_[A-Z]/
/**
 * Together, these patterns match Matroska with an audio codec and no video codec. The third pattern looks for a cluster
 * of media data. Clusters come after the list of tracks, so finding one shows that the sample includes every track. A
 * file with a Vorbis track is accepted without a cluster.
 */
const ONLY_AUDIO = [/\x86[\x83-\xa0]A_[A-Z]/, new RegExp(`^(?!.*${VIDEO_CODEC.source})`, 's'), /\x1fC\xb6u|A_VORBIS/]
const ASF = /^0&\xb2u\x8ef\xcf\x11\xa6\xd9/
/** Matches the GUID with which an ASF header announces a video stream. */
export const ASF_VIDEO_STREAM = /\xc0\xef\x19\xbcM\[\xcf\x11/
/**
 * Matches HDF5, whose signature is at offset 0, 512, 1024 or 2048. The first pattern only saves time: a plain search
 * rejects most files faster than testing those offsets does.
 */
const HDF5 = [/\x89HDF/, /^(.{512}|.{1024}|.{2048})?\x89HDF\r\n\x1a\n/s]

/**
 * These signatures are tried before the file-type package. For these formats, that package would decompress the data,
 * give up on a truncated sample or report a less exact type.
 */
export const SIGNATURES: Row[] = [
  // DICOM comes first, because its preamble is often a TIFF header.
  ['application/dicom', /^.{128}DICM[\0\x02\x08]/s],
  ['image/png', /^\x89PNG\r\n\x1a\n(?!.*acTL)/s],
  ['font/woff', /^wOFF(\0\x01\0\0|OTTO|true)/],
  ['font/woff2', /^wOF2(\0\x01\0\0|OTTO|true|ttcf)/],
  ['video/mp4', /^\0\0\0.styp/s],
  // Tar is tested early, because a tar file starts with the name of its first member. That name could be mistaken for
  // the short signature of another format.
  ['application/x-tar', /^.{257}ustar[\0 ]/s],
  // Every Ogg stream names its codec in the first pages. The patterns are unanchored because a Skeleton stream may come
  // first.
  ['video/ogg', OGG, /\x80theora|\x01video\0|OVP80|BBCD\0/],
  ['audio/ogg', OGG, /\x01vorbis|OpusHead|Speex {3}|fLaC|PCM {5}/],
  ['application/ogg', OGG],
  ['audio/webm', EBML, WEBM, ...ONLY_AUDIO],
  ['video/webm', EBML, WEBM],
  ['audio/x-matroska', EBML, MATROSKA, ...ONLY_AUDIO],
  ['video/x-matroska', EBML, MATROSKA],
  ['video/x-ms-asf', ASF, ASF_VIDEO_STREAM],
  ['audio/x-ms-wma', ASF, /@\x9ei\xf8M\[\xcf\x11/],
  ['video/x-ms-asf', ASF],
  ['image/jph', /^\0\0\0\x0cjP {2}.{8}ftypjph /s],
  ['image/x-canon-crw', /^II\x1a\0\0\0HEAPCCDR/],
]

/**
 * Identifies image formats such as AVIF and HEIC by the brands (four-letter codes) in the `ftyp` box of an ISO base
 * media file. The patterns see the brands joined together, major brand first. Movies are left to the file-type package.
 */
export const BRANDS: Row[] = [
  ['image/avif', /^(.{4})*avi[fs]/s],
  ['image/heic', /^hei[cxms]/],
  ['image/heic-sequence', /^hev[cxms]/],
  ['image/avci', /^avci/],
  ['image/avcs', /^avcs/],
  ['image/hej2k', /^j2ki/],
  ['image/heif-sequence', /^msf1/],
  ['image/heif', /^(.{4})*(mif[123]|hei[cxms])/s],
  ['image/heif-sequence', /^(.{4})*msf1/s],
]

const MPEG_FRAME = /^\xff[\xe2-\xe7\xf2-\xf7\xfa-\xff][\x00-\xef]/
const NEVER = /$./

/**
 * Extra checks for the formats that file-type recognizes by only a few bytes. Each key is the extension that file-type
 * reports. The package's result is discarded unless the sample also fits the pattern.
 */
export const CONFIRMATIONS: Record<string, RegExp> = {
  aac: /^\xff[\xf0\xf1\xf8\xf9]/,
  ac3: /^\x0bw.{3}[\0-\x87]/s,
  aif: /^FORM.{4}AIF[FC]/s,
  arj: /^`\xea.[\0-\x0a].{6}\x02/s,
  bmp: /^BM.{12}[\x0c\x10\x28\x34\x38\x40\x6c\x7c]\0\0\0/s,
  bz2: /^BZh[1-9](1AY&SY|\x17rE8P\x90)/,
  cur: /^\0\0\x02\0[^\0]\0.{3}[\0\xff].\0.\0.{3}\0..\0\0/s,
  // Never accept a DMG match, because the signature that file-type uses for it matches any zlib stream.
  dmg: NEVER,
  exe: /^MZ.{0,62}\0/s,
  gif: /^GIF8[79]a/,
  ico: /^\0\0\x01\0[^\0]\0.{3}[\0\xff][\0\x01]\0[\0- ]\0.{3}\0..\0\0/s,
  mov: /^\0|^.{4}(mdat|moov|ftyp)/s,
  mp1: MPEG_FRAME,
  mp2: MPEG_FRAME,
  mp3: MPEG_FRAME,
  mts: /^(.{4})?G(.{187}G(.{187}G|.{0,187}$)|.{191}G(.{191}G|.{0,191}$))/s,
  ps: /^%!(PS|\s)/,
  sqlite: /^SQLite format 3\0/,
  stl: /^solid .{74}/s,
  swf: /^[CF]WS[\x01-\x32]/,
  ttf: /^\0\x01\0\0\0[^\0].{6}[ -~]{4}/s,
  Z: /^\x1f(\x9d[\x09-\x10\x89-\x90]|\xa0)/,
}

/**
 * The formats whose signatures are so short that other files can match them by chance, even with the extra checks in
 * `CONFIRMATIONS`. If the file-type package reports one of them, the result counts only as a `weakSignature`.
 */
export const WEAK_FORMATS = new Set('aac ac3 arj cpio cur exe ico jxl mp1 mp2 mp3 mpc mts stl ttf Z'.split(' '))

/**
 * These signatures are tried after the file-type package. Adding a binary format here is safe, because a match
 * overrules the file extension in only two cases: the extension is that of a text format, or the bytes lack the
 * signature that the extension's format requires. For example, the many formats that are built on HDF5 match the HDF5
 * row, but keep the types of their extensions.
 */
export const WEAK_SIGNATURES: Row[] = [
  // Documents
  ['application/msword', /^(\xdb\xa5-\0|\x9b\xa5!\0|\xfe7\0[\x1c#])/],
  ['application/vnd.ms-excel', /^\x09(\0\x04|[\x02\x04]\x06|\x08[\x08\x10])\0..[\x05\x10 @\0][\0\x01]/s],
  ['application/x-mswrite', /^[12]\xbe\0\0\0\xab/],
  ['application/x-msaccess', /^\0\x01\0\0Standard (Jet|ACE) DB/],
  ['application/onenote', /^\xe4R\\\{\x8c\xd8\xa7M\xae\xb1/],
  ['application/onenote', /^\xa1\/\xffC\xd9\xefvL\x9e\xe2/],
  ['application/vnd.ms-tnef', /^x\x9f>"/],
  ['application/winhlp', /^\?_\x03\0/],
  ['application/x-ms-reader', /^ITOLITLS/],
  ['application/vnd.wordperfect', /^\xffWPC.{4}\x01\x0a/s],
  ['application/vnd.lotus-1-2-3', /^\0\0(\x02\0[\x04\x06]\x04|\x1a\0[\0-\x05]\x10)/],
  ['application/vnd.lotus-wordpro', /^WordPro/],
  ['application/vnd.framemaker', /^<(MakerFile|BookFile) /],
  ['application/vnd.quark.quarkxpress', /^\0\0(II|MM)XPR/],
  ['application/x-hwp', /^HWP Document File/],
  ['application/x-dvi', /^\xf7\x02\x01\x83\x92\xc0/],
  ['application/marc', /^\d{5}[acdnp][a-z].{3}22.{8}4500/s],
  ['application/x-gettext-translation', /^(\xde\x12\x04\x95|\x95\x04\x12\xde)/],
  // Images
  ['image/vnd.djvu', /^AT&TFORM.{4}(DJV[MUI]|THUM)/s],
  ['image/emf', /^\x01\0\0\0.{36} EMF/s],
  ['image/wmf', /^(\xd7\xcd\xc6\x9a|[\x01\x02]\0\x09\0\0[\x01\x03])/],
  ['image/aces', /^v\/1\x01\x02/],
  ['image/dpx', /^(SDPX|XPDS).{4}[Vv]\d/s],
  ['image/ktx2', /^\xabKTX 20\xbb/],
  ['image/jxs', /^\0\0\0\x0cJXS /],
  ['image/vnd.ms-dds', /^DDS \|\0\0\0/],
  ['image/vnd.zbrush.pcx', /^\x0a[\0\x02-\x05][\0\x01][\x01\x02\x04\x08].{60}\0[\x01-\x04]/s],
  ['image/x-dcx', /^\xb1h\xde:/],
  ['image/sgi', /^\x01\xda[\0\x01][\x01\x02]\0[\x01-\x03]/],
  ['image/x-cmu-raster', /^Y\xa6j\x95/],
  ['image/x-xwindowdump', /^\0\0..\0\0\0\x07\0\0\0[\0-\x02]\0\0\0[\x01- ]/s],
  ['image/x-pict', /^(.{512})?.{10}\0\x11\x02\xff\x0c\0/s],
  ['image/x-ilbm', /^FORM.{4}(ILBM|PBM )/s],
  ['image/x-jng', /^\x8bJNG\r\n/],
  ['image/x-jbig2', /^\x97JB2\r\n/],
  ['image/x-qoi', /^qoif\0/],
  ['image/x-3ds', /^MM.{4}\x02\0\x0a\0\0\0/s],
  ['image/x-olympus-orf', /^(IIR[OS]|MMOR)[\0\x08]\0/],
  ['image/x-minolta-mrw', /^\0MRM\0/],
  ['image/x-sigma-x3f', /^FOVb/],
  ['application/vnd.corel-draw', /^RIFF.{4}CDR/s],
  ['application/x-navi-animation', /^RIFF.{4}ACON/s],
  ['application/vnd.nitf', /^NITF0\d\.\d\d/],
  // Audio
  ['audio/basic', /^\.snd\0\0/],
  ['audio/wav', /^(RF64|BW64|RIFX).{4}WAVE/s],
  ['audio/midi', /^RIFF.{4}RMID/s],
  ['audio/x-caf', /^caff\0\x01/],
  ['audio/x-w64', /^riff\.\x91\xcf\x11/],
  ['audio/x-tta', /^TTA1[\x01\x02]\0/],
  ['audio/x-mod', /^.{1080}(M\.K\.|M!K!|FLT[48]|[468]CHN)/s],
  ['audio/vnd.dts', /^\x7f\xfe\x80\x01/],
  ['audio/x-pn-realaudio', /^\.ra\xfd/],
  ['application/vnd.smaf', /^MMMD.{4}CNTI/s],
  // Video
  ['video/webm', /^\x1fC\xb6u.{1,14}\xe7[\x81-\x88]/s],
  ['video/mp4', /^\0\0..(moof\0\0\0\x10mfhd|(sidx|emsg)[\0\x01]\0\0\0)/s],
  ['video/quicktime', /^\0\0..(pnot|skip)/s],
  ['video/mpeg', /^RIFF.{4}CDXA/s],
  ['video/h264', /^\0\0\0\x01(\x09.\0\0\0\x01)?['Gg][BMXdnz\xf4]/s],
  ['video/x-ivf', /^DKIF\0\0 \0/],
  ['video/x-mng', /^\x8aMNG\r\n/],
  ['video/x-fli', /^.{4}\x11\xaf.{6}\x08\0/s],
  ['application/x-shockwave-flash', /^ZWS[\x0d-\x32]/],
  // Fonts
  ['font/ttf', /^true\0[^\0].{6}[ -~]{4}/s],
  ['application/x-font-type1', /^\x80\x01..\0\0%!/s],
  ['application/x-font-pcf', /^\x01fcp/],
  ['application/x-font-linux-psf', /^r\xb5J\x86/],
  // Data
  ['application/x-netcdf', /^CDF[\x01\x02\x05]/],
  ['application/x-matlab-data', /^MATLAB \d\.\d MAT-file/],
  ['application/x-netcdf', ...HDF5, /_NCProperties|_Netcdf4|_nc3_strict/],
  ['application/x-hdf5', ...HDF5],
  ['application/x-hdf', /^\x0e\x03\x13\x01/],
  ['application/x-grib', /^GRIB.{3}[\x01\x02]/s],
  ['application/x-sas-data', /^\0{12}\xc2\xea\x81`\xb3\x14/],
  ['application/x-numpy-data', /^\x93NUMPY/],
  ['application/vnd.dbf', /^[\x03\x30\x31\x83\x8b\xf5].[\x01-\x0c][\x01-\x1f].{28}\w.{10}[CDFILMN]/s],
  ['application/x-pcapng', /^\n\r\r\n.{4}(M<\+\x1a|\x1a\+<M)/s],
  ['application/vnd.tcpdump.pcap', /^(M<\xb2\xa1|\xa1\xb2<M)/],
  ['application/x-bplist', /^bplist0\d/],
  ['application/cbor', /^\xd9\xd9\xf7/],
  ['application/java-serialized-object', /^\xac\xed\0\x05/],
  ['application/x-java-keystore', /^\xfe\xed\xfe\xed\0\0\0/],
  ['application/x-keepass2', /^\x03\xd9\xa2\x9ag\xfbK\xb5/],
  ['application/x-pkcs12', /^0(\x82..|\x80)\x02\x01\x030/s],
  ['application/x-x509-ca-cert', /^0\x82..0\x82..\xa0\x03\x02\x01/s],
  ['application/pkcs7-signature', /^0.{1,4}\x06\x09\*\x86H\x86\xf7\r\x01\x07\x02/s],
  ['application/pkcs7-mime', /^0.{1,4}\x06\x09\*\x86H\x86\xf7\r\x01\x07\x03/s],
  ['application/x-lua-bytecode', /^\x1bLua[P-U]/],
  ['application/x-java-jmod', /^JM\x01\0PK/],
  ['application/x-bytecode.python', /^.[\x0d\x0e]\r\n[\0\x01\x03]\0\0\0/s],
  ['application/vnd.android.dex', /^dex\n0\d\d\0/],
  ['model/gltf-binary', /^glTF\x01\0\0\0/],
  ['model/u3d', /^U3D\0/],
  ['model/vnd.dwf', /^\(DWF V\d/],
  // Archives and disks
  ['application/x-xar', /^xar!\0\x1c/],
  ['application/x-lzma', /^\]\0\0..(\xff{8}|.{4}\0{4})\0/s],
  ['application/x-lzop', /^\x89LZO\0\r\n/],
  ['application/x-snappy-framed', /^\xff\x06\0\0sNaPpY/],
  ['application/x-stuffit', /^(SIT!.{6}rLau|StuffIt \(c\))/s],
  ['application/x-stuffitx', /^StuffIt!/],
  ['application/x-zoo', /^.{20}\xdc\xa7\xc4\xfd/s],
  ['application/x-cpio', /^q\xc7.{18}\0[^\0]/s],
  ['application/x-ms-wim', /^MSWIM\0\0\0/],
  ['application/x-qemu-disk', /^QFI\xfb/],
  ['application/x-virtualbox-vmdk', /^KDMV[\x01-\x03]\0/],
  ['application/x-virtualbox-vhd', /^conectix\0/],
  ['application/x-virtualbox-vdi', /^.{64}\x7f\x10\xda\xbe/s],
  ['application/x-doom', /^[IP]WAD..\0\0/s],
  // TGA has no signature. The pattern matches a header that has no image ID, and that has a valid image type and pixel
  // depth.
  ['image/x-tga', /^\0\0[\x02\x03\x0a\x0b]\0{9}(?!\0\0).{4}[\x08\x0f\x10\x18 ][\0-\x3f]/s],
]
