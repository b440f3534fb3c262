package leasehold;

import static java.nio.charset.StandardCharsets.UTF_8;

import java.nio.ByteBuffer;
import java.nio.CharBuffer;
import java.nio.charset.CharsetDecoder;
import java.nio.charset.CodingErrorAction;
import java.util.function.Consumer;

/** Turns pieces of UTF-8 into text, though a piece may end within a character. */
final class TextDecoder {
  private final Consumer<String> reader;
  private final CharsetDecoder decoder =
      UTF_8.newDecoder().onMalformedInput(CodingErrorAction.REPLACE);
  private ByteBuffer rest = ByteBuffer.allocate(0);

  TextDecoder(Consumer<String> reader) {
    this.reader = reader;
  }

  void accept(byte[] piece, boolean isLast) {
    rest = ByteBuffer.allocate(rest.remaining() + piece.length).put(rest).put(piece).flip();
    CharBuffer text = CharBuffer.allocate(rest.remaining());
    decoder.reset().decode(rest, text, isLast);
    if (text.position() > 0) {
      reader.accept(text.flip().toString());
    }
  }
}
