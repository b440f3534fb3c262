package leasehold;

import com.eclipsesource.json.JsonObject;
import org.jspecify.annotations.Nullable;

/** Something that the service shows. Its times are the database's, and only for display. */
abstract class View {
  final JsonObject json;

  View(JsonObject json) {
    this.json = json;
  }

  @Override
  public final boolean equals(@Nullable Object other) {
    return other instanceof View view && getClass() == view.getClass() && json.equals(view.json);
  }

  @Override
  public final int hashCode() {
    return json.hashCode();
  }

  @Override
  public final String toString() {
    return getClass().getSimpleName() + json;
  }
}
