// Which types go with a signature other than their own.

const MP4 = /^(audio|video|application)\/mp4$|^video\/(quicktime|3gpp2?)$/
const MATROSKA = /^(audio|video)\/(webm|x-matroska)$/
const ASF = /^(audio|video)\/x-ms-(asf|wm[av]?)$/
const MPEG = /^video\/(mpeg|mp2t|x-ms-vob)$/
const HEIF = /^image\/(hei[cf](-sequence)?|avc[is]|hej2k)$/
const JPEG_2000 = /^image\/(j2c|jp[2xmh]|jphc)$|^video\/mj2$/
const TIFF = /^image\/(tiff|x-(adobe|canon|nikon|sony|pentax|samsung)-.*)$/
const SFNT = /^font\/(ttf|otf|collection)$/

/** What the bytes show, and the names that it leaves standing. */
const FAMILIES: [signatures: RegExp, names: RegExp][] = [
  [MP4, MP4],
  [MP4, /^video\/(iso\.segment|mj2|vnd\.(dvb|dece|uvvu)\..*)$/],
  [MP4, /^audio\/vnd\.dece\.audio$/],
  [MATROSKA, MATROSKA],
  [ASF, ASF],
  [ASF, /ms-playready/],
  [MPEG, MPEG],
  [/^(application|audio)\/ogg$/, /\/ogg$/],
  [/^video\/ogg$/, /^application\/ogg$/],
  [/^audio\/wav$/, /^audio\/vnd\.dts$/],
  [/rn-realmedia$/, /rn-realmedia-vbr$|x-pn-realaudio/],
  [/x-shockwave-flash$/, /x-futuresplash$/],
  [HEIF, HEIF],
  [/^image\/heif(-sequence)?$/, /^image\/avif$/],
  [/^image\/avif$/, /^image\/heif(-sequence)?$/],
  [JPEG_2000, JPEG_2000],
  [TIFF, TIFF],
  [TIFF, /^image\/(tiff-fx|prs\.btif|vnd\.xiff|vnd\.ms-modi)$/],
  [/^image\/a?png$/, /^image\/a?png$/],
  [/^image\/jpeg$/, /^image\/jls$|^video\/jpeg$/],
  [/\/dicom$/, /^image\/(dicom-rle|tiff)$/],
  [SFNT, SFNT],
  [/\/postscript$/, /x-font-(type1|ghostscript)$/],
  [/^text\/calendar$/, /^text\/x-vcalendar$/],
  [/x-mobipocket-ebook$/, /vnd\.(amazon\.ebook|palm)$/],
  [/vnd\.sqlite3$/, /\+sqlite3$/],
  [/x-pcapng$/, /tcpdump\.pcap$/],
  [/vnd\.rar$|x-(tar|7z-compressed|ace-compressed)$/, /x-cbr$/],
  [/x-tar$/, /x-(gtar|ustar|virtualbox-ova)$/],
  [/x-cpio$/, /x-(bcpio|sv4cpio|sv4crc)$/],
  [/x-bzip2$/, /x-bzip$/],
  [/x-unix-archive$/, /x-debian-package$/],
  [/ms-cab-compressed$/, /\/onenote$/],
  [/\/zstd$/, /x-blender$/],
  // A disk image starts with its first block, in whatever way that is compressed.
  [/x-(bzip2|xz|iso9660-image)$/, /apple-diskimage$/],
]

/** Documents that share a container and are told apart for certain. A row is one program's variants. */
const RIVALS = [
  /wordprocessingml|ms-word\./,
  /spreadsheetml|ms-excel\./,
  /presentationml|ms-powerpoint\./,
  /\/msword$/,
  /ms-excel$/,
  /ms-powerpoint$/,
  /opendocument\.text/,
  /opendocument\.spreadsheet/,
  /opendocument\.(presentation|graphics)/,
  /epub\+zip$/,
  /android\.package-archive$/,
]

export function inFamily(signature: string, type: string): boolean {
  return signature === type || FAMILIES.some(([signatures, names]) => signatures.test(signature) && names.test(type))
}

/** Whether other formats are built on this one. */
export function isFamily(signature: string): boolean {
  return !/^image\/(a?png|jpeg)$/.test(signature) && FAMILIES.some(([signatures]) => signatures.test(signature))
}

export function areRivals(signature: string, type: string): boolean {
  const [found, named] = [signature, type].map((document) => RIVALS.find((rival) => rival.test(document)))
  return found !== undefined && named !== undefined && found !== named
}
